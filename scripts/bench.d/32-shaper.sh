#!/bin/bash
# probe through the kernel's shaper, beside Pathload's search.
# shellcheck source=scripts/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

runs=5
routed_path 1500
shape "$router" link1 100mbit
start_in "$server" serve "$BYTECLOCK" serve --open --metrics off
start_in "$server" sink "$BYTECLOCK" sink --port 9999
await serve listening

# measure LABEL FREE_MBPS RUNS FLAG... prints a row.
measure() {
	local label=$1 free=$2 count=$3 run
	for ((run = 0; run < count; run++)); do
		inside "$client" "$BYTECLOCK" probe --json "${@:4}" 10.77.1.2
	done | jq -rs --arg method "$label" --argjson free "$free" '
		def tenths: . * 10 | round / 10;
		def middle: sort | .[length / 2 | floor];
		($free * 1e6) as $truth
		| map(.available_bps / $truth * 100 - 100) as $errors
		| [100 - $free, $method, ($errors | middle | tenths), ($errors | max_by(fabs) | tenths),
			"\(map(select(.low_bps <= $truth and $truth <= (.high_bps // infinite))) | length) of \(length)",
			(map(.seconds) | max * 100 | round / 100), (map(.bytes_sent) | max / 1e4 | round / 100)]
		| "| " + join(" | ") + " |"'
}

echo "## Does \`probe\` find the free bandwidth?"
echo
echo "A router in a namespace shapes to 100 Mb/s with tbf, and \`byteclock gen\` sends smooth cross traffic through it."
echo "The peer is our own implementation of Pathload's search. Times and bytes are the greatest of the runs."
echo
header "Cross traffic, Mb/s" "Method" "Median error, %" "Worst error, %" "Truth inside the interval" "Seconds" "MB sent"
for cross in 10 30 60 80; do
	start_in "$client" gen "$BYTECLOCK" gen --to 10.77.1.2 --port 9999 --rate "${cross}M" --size 1518 -t 60s
	generator=$!
	sleep 0.2
	measure auto $((100 - cross)) $runs
	if ((cross == 30 || cross == 60)); then
		measure pathload $((100 - cross)) 1 --method pathload
	fi
	stop $generator
done
