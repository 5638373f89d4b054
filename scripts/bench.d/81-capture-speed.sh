#!/usr/bin/env bash
# "analyze" beside tshark, on a gigabyte of kernel TCP.
# shellcheck source=scripts/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

file=$scratch/large.pcap
routed_path 1500
no_offloads "$client" link0
start_in "$server" sink iperf3 --server --one-off --forceflush
await sink listening
start_in "$client" flows iperf3 --client 10.77.1.2 --parallel 8 --time 60
flows_pid=$!
# The capture is cut at exactly 1 GB, as a full disk would cut it.
{ inside "$client" timeout 60 tcpdump -Z root -i link0 -B 262144 -w - tcp 2>/dev/null || true; } | head -c 1GB >"$file"
stop $flows_pid
[ "$(stat -c %s "$file")" = 1000000000 ] || fail "the capture is short of 1 GB"

# measure NAME COMMAND... prints a row. tshark's status is 2 for a cut-off file.
measure() {
	local seconds kilobytes
	env time -q -f '%e %M' -o "$scratch/time" "${@:2}" >"$scratch/out" 2>/dev/null || [ $? = 2 ]
	grep -q 10.77.1.2 "$scratch/out" || fail "$1 found no flow"
	read -r seconds kilobytes <"$scratch/time"
	row "$1" "$seconds s" "$(calc '%.0f MB' "$kilobytes * 1024 / 1e6")"
}

echo "## How long does a large capture take?"
echo
echo "1 GB from the page cache: $("$BYTECLOCK" analyze --json "$file" 2>/dev/null | field .packets) whole packets of eight kernel TCP flows."
echo
header Command Time "Peak memory"
measure "\`byteclock analyze\`" "$BYTECLOCK" analyze "$file"
measure "\`byteclock analyze --method sabes-kde\`" "$BYTECLOCK" analyze --method sabes-kde "$file"
measure "\`tshark -n -q -z conv,tcp\`" tshark -n -q -z conv,tcp -r "$file"
