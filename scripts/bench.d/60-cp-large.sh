#!/usr/bin/env bash
# One large file on a veth, beside rsync over ssh.
# shellcheck source=scripts/bench.d/lib-files.sh
. "$(dirname "$0")/lib-files.sh"

size=${SIZE:-2000000000}
noise "$size" >"$scratch/big"
direct_path "${MTU:-1500}"
start_serve
start_sshd

echo "## One 2 GB file on a veth"
echo
echo "Both ends share the machine and its disk; the MTU is ${MTU:-1500}. \`cp\` returns when the file is on disk,"
echo "and so does rsync only with \`--fsync\`. The target is 1.5 times rsync over ssh."
echo
header Program Seconds Goodput "\`cp\` is faster by"
ours=''
measure() {
	local seconds
	seconds=$(race "${@:2}")
	same "$scratch/big" "$root/big"
	rm "$root/big"
	: "${ours:=$seconds}"
	row "$1" "$seconds" "$(calc '%.2f Gb/s' "$size * 8 / $seconds / 1e9")" "$(calc '%.2f ×' "$seconds / $ours")"
}
measure "\`byteclock cp\`" "$BYTECLOCK" cp -q "$scratch/big" $host:
measure "rsync over ssh" rsync -a -e "$ssh" "$scratch/big" "$host:$root/"
measure "rsync over ssh, \`--fsync\`" rsync -a --fsync -e "$ssh" "$scratch/big" "$host:$root/"
