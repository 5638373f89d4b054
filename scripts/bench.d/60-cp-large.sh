#!/usr/bin/env bash
# One large file on a veth, beside rsync over ssh.
# shellcheck source=scripts/bench.d/lib-files.sh
. "$(dirname "$0")/lib-files.sh"

# BIG names a file to send, which saves making one.
big=${BIG:-$scratch/big}
[ -e "$big" ] || noise 2000000000 >"$big"
size=$(stat -c %s "$big")
cat "$big" >/dev/null # every program finds it in the page cache
direct_path "${MTU:-1500}"
start_serve
start_sshd

echo "## One 2 GB file on a veth"
echo
echo "Both ends share the machine and its disk; the MTU is ${MTU:-1500}. \`cp\` returns when the file is on disk,"
echo "and rsync when it is in the page cache. The target is 1.5 times rsync over ssh."
echo
header Program Seconds Goodput "\`cp\` is faster by"
ours=''
measure() {
	local seconds
	seconds=$(race "${@:2}")
	same "$big" "$root/big"
	rm "$root/big"
	: "${ours:=$seconds}"
	row "$1" "$seconds" "$(calc '%.2f Gb/s' "$size * 8 / $seconds / 1e9")" "$(calc '%.2f ×' "$seconds / $ours")"
}
measure "\`byteclock cp\`" "$BYTECLOCK" cp -q "$big" $host:big
measure "rsync over ssh" rsync -a -e "$ssh" "$big" "$host:$root/big"
