#!/usr/bin/env bash
# One file across a long, lossy path, beside an rsync daemon.
# shellcheck source=scripts/bench.d/lib-files.sh
. "$(dirname "$0")/lib-files.sh"

# CUBIC takes half a minute. CUBIC_SIZE gives it fewer bytes, which flatters it.
size=500000000 cubic_size=${CUBIC_SIZE:-500000000}
noise $size >"$scratch/big"
head -c "$cubic_size" "$scratch/big" >"$scratch/part"
linked_path "${MTU:-9000}"
start_link --rate 1G --rtt 30ms --buffer "${BUFFER:-4MB}" --loss 1e-3 --seed 1
start_serve
start_rsyncd

echo "## 500 MB across a lossy path"
echo
echo "Through \`link --rate 1G --rtt 30ms --buffer ${BUFFER:-4MB} --loss 1e-3\` (emulated), MTU ${MTU:-9000}. The rsync daemon"
echo "neither encrypts nor flushes. The targets are its speed on BBR, and 5 times its speed on CUBIC."
echo
header Program Size "Seconds, median" "Each run" Goodput "\`cp\` is faster by"
ours=''
measure() {
	local seconds bytes rate each=()
	for _ in $(seq "${runs:-3}"); do
		each+=("$(race "${@:3}")")
		same "$scratch/$2" "$root/$2"
		rm "$root/$2"
	done
	seconds=$(median "${each[@]}") bytes=$(stat -c %s "$scratch/$2")
	rate=$(calc %.0f "$bytes * 8 / $seconds / 1e6")
	: "${ours:=$rate}"
	row "$1" "$((bytes / 1000000)) MB" "$seconds" "${each[*]}" "$rate Mb/s" "$(calc '%.2f ×' "$ours / $rate")"
}
measure "\`byteclock cp\`" big "$BYTECLOCK" cp -q "$scratch/big" $host:
congestion bbr
measure "rsync daemon, BBR" big rsync -a "$scratch/big" $host::root
congestion cubic
runs=1 measure "rsync daemon, CUBIC" part rsync -a "$scratch/part" $host::root
