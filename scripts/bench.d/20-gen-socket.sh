#!/usr/bin/env bash
# Gap error of the socket generator beside iperf3's, from one capture point.
# shellcheck source=scripts/bench.d/lib-gen.sh
. "$(dirname "$0")/lib-gen.sh"

a='' b=''
namespace a b
veth link0 1500 "$a" "$b" 10.77.0.1/24 10.77.0.2/24
start_in "$b" iperf iperf3 -s --forceflush
await iperf listening
start_in "$b" sink "$BYTECLOCK" sink
await sink Listening

echo "## How exact are the gaps on sockets?"
echo
echo "1518-byte frames over a veth for 2 s, stamped by the kernel at the far end. CPU is the sender's share of a core. iperf3 has the best of three pacing timers."
echo
header "Wire rate" "gen: median" "99%" "CPU" "iperf3: median" "99%" "CPU" "Its \`--pacing-timer\`"
for megabits in 4 40 400; do
	gap_errors "$a" "$b" "$megabits" "$BYTECLOCK" gen --to 10.77.0.2 --rate "${megabits}M" -t 2
	cells=("$p50 µs" "$p99 µs" "$cpu%")
	iperf_gaps "$a" "$b" "$megabits"
	row "$megabits Mb/s" "${cells[@]}" "$p50 µs" "$p99 µs" "$cpu%" "$timer µs"
done
