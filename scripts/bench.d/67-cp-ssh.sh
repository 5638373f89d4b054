#!/usr/bin/env bash
# One file across a long, lossy path with nothing set up but sshd, beside scp.
# shellcheck source=scripts/bench.d/lib-files.sh
. "$(dirname "$0")/lib-files.sh"

size=${SIZE:-500000000}
noise "$size" >"$scratch/big"
linked_path 1500
start_link --rate 1G --rtt 30ms --buffer 4MB --loss 1e-3 --seed 1
start_sshd
congestion bbr
read -ra ssh_words <<<"$ssh"

echo "## \`cp --ssh\` beside scp"
echo
echo "$((size / 1000000)) MB through \`link --rate 1G --rtt 30ms --buffer 4MB --loss 1e-3\` (emulated), MTU 1500, from the"
echo "command's start to its end. TCP uses BBR and 64 MB buffers. scp has its fastest cipher, and neither verifies nor"
echo "flushes. The target is to beat it."
echo
header Program "Seconds, median" "Each run" Goodput
measure() {
	local seconds each=()
	for _ in $(seq "${RUNS:-3}"); do
		each+=("$(race "${@:2}")")
		same "$scratch/big" "$root/big"
		rm "$root/big"
	done
	seconds=$(median "${each[@]}")
	row "$1" "$seconds" "${each[*]}" "$(calc %.0f "$size * 8 / $seconds / 1e6") Mb/s"
}
ours=("$BYTECLOCK" cp -q --ssh-command "$ssh" --ssh-program "$BYTECLOCK" "$scratch/big" "$host:$root")
scp=(scp -q "${ssh_words[@]:1}" -c aes128-gcm@openssh.com)
measure "\`byteclock cp --ssh\`" "${ours[@]}"
measure "scp, 256 requests in flight" "${scp[@]}" -X nrequests=256 "$scratch/big" "$host:$root"
measure "\`scp -O\`, its older protocol" "${scp[@]}" -O "$scratch/big" "$host:$root"
ip -n "$server" rule add ipproto udp blackhole
RUNS=1 measure "\`byteclock cp --ssh\`, UDP blocked" "${ours[@]}"
