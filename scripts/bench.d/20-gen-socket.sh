#!/usr/bin/env bash
# Gap error of the socket generator beside iperf3's, from one capture point.
# shellcheck source=scripts/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

a='' b=''
namespace a b
veth link0 1500 "$a" "$b" 10.77.0.1/24 10.77.0.2/24
start_in "$b" iperf iperf3 -s --forceflush
await iperf listening
start_in "$b" sink "$BYTECLOCK" sink
await sink Listening

# captured RATE COMMAND... prints the median and 99th percentile of the error, in
# microseconds, of the gaps between full-size frames, then the sender's share of a core.
captured() {
	local TIMEFORMAT=%P cpu
	start_in "$b" dump tcpdump -i link0 -n -s 64 -B 32768 --time-stamp-precision nano -w - 'udp and greater 1500'
	local dump=$!
	await dump listening
	cpu=$({ time inside "$a" "${@:2}" >/dev/null 2>"$scratch/errors"; } 2>&1) || fail "$(cat "$scratch/errors")"
	stop "$dump" INT
	tcpdump -r - -n -ttt --time-stamp-precision nano <"$scratch/dump" 2>/dev/null |
		awk -v want="$(calc %.4f "1538 * 8 / $1")" 'NR > 1 { split($1, t, ":"); e = t[3] * 1e6 - want; print e < 0 ? -e : e }' |
		sort -g | awk -v cpu="$cpu" '{ e[NR] = $1 } END { printf "%.3f %.1f %.0f\n", e[int(NR / 2)], e[int(NR * 0.99)], cpu }'
}

echo "## Socket generator: gap error"
echo
echo "1518-byte frames over a veth for 2 s, stamped by the kernel at the far end. Target: a median of at most 1/50 of iperf3's."
echo
header "Wire rate" "gen: median" "99%" "CPU" "iperf3: median" "99%" "CPU" "Medians, gen : iperf3"
for megabits in 4 40 400; do
	read -r ours ours99 ours_cpu < <(captured "$megabits" "$BYTECLOCK" gen --to 10.77.0.2 --rate "${megabits}M" -t 2)
	read -r theirs theirs99 theirs_cpu < <(captured "$megabits" iperf3 -c 10.77.0.2 -u -l 1472 -t 2 -b "$(calc %.0f "$megabits * 1e6 * 1472 / 1538")")
	row "$megabits Mb/s" "$ours µs" "$ours99 µs" "$ours_cpu%" "$theirs µs" "$theirs99 µs" "$theirs_cpu%" "1 : $(calc %.0f "$theirs / $ours")"
done
