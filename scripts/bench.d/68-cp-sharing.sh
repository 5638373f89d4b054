#!/usr/bin/env bash
# cp --parallel beside one kernel TCP flow at a bottleneck that they share.
# shellcheck source=scripts/bench.d/lib-files.sh
. "$(dirname "$0")/lib-files.sh"

in_memory
noise 200000000 >"$root/big"
linked_path 1500
start_link --rate 100M --rtt 20ms --buffer 500kB
start_serve

# share TCP COPIES SESSIONS prints the percentage of all goodput that so many downloads take.
share() {
	local i tcp pids=() ours
	iperf tcp 5201 --reverse --congestion "$1" --time "$seconds"
	tcp=$!
	for ((i = 0; i < $2; i++)); do
		start_in "$client" "cp$i" "$BYTECLOCK" cp --json --parallel "$3" $host:big "$memory/copy$i"
		pids+=($!)
	done
	wait "$tcp"
	for i in "${pids[@]}"; do
		stop "$i"
	done
	# cp's own count leaves out the pieces that were still arriving.
	sleep 1
	ours=$(tail -n $(($2 * $3)) "$scratch/serve.err" | jq -s 'map(.bytes_sent) | add')
	rm -f "$memory"/.byteclock-*
	calc %.0f "100 * $ours / ($ours + $(field .end.sum_received.bytes "$scratch/tcp"))"
}

echo "## Is \`cp --parallel\` fair to TCP?"
echo
echo "Downloads and one kernel TCP flow start together on \`link --rate 100M --rtt 20ms --buffer 500kB\` (emulated)."
echo "The downloads' percentage of all goodput in ${seconds:=${SECONDS_EACH:-15}} s: the median of ${RUNS:=3}, and the range."
echo
header Beside "One session" "\`--parallel 4\`" "Four separate copies"
for cc in cubic bbr; do
	one=() striped=() four=()
	for _ in $(seq "$RUNS"); do
		one+=("$(share $cc 1 1)") striped+=("$(share $cc 1 4)") four+=("$(share $cc 4 1)")
	done
	row "${cc^^}" "$(spread "${one[@]}")" "$(spread "${striped[@]}")" "$(spread "${four[@]}")"
done
