#!/usr/bin/env bash
# "edge" with ECN marks, beside its windows.
# shellcheck source=scripts/bench.d/lib-edge.sh
. "$(dirname "$0")/lib-edge.sh"

# with_ecn LABEL EDGE_FLAG IPERF_FLAG... is through_edge for hosts that ask for ECN.
with_ecn() {
	edge_path
	inside "$client" sh -c 'echo 1 >/proc/sys/net/ipv4/tcp_ecn'
	start_link "${path[@]}"
	start_edge --capacity 100M "$2"
	four_flows "$1" 100e6 "${@:3}" >"$scratch/row"
	stop_edge
	echo "$(cat "$scratch/row") $(field '.up.segments_marked + .down.segments_marked' "$scratch/edge") |"
}

echo "## The edge: ECN marks"
echo
echo "Four kernel TCP flows that negotiated ECN, for 5 s, start-up included, through \`edge --capacity 100M\`"
echo "and \`link ${path[*]}\` (emulated). BBR ignores marks, so the edge goes back to windows for it."
echo
header Run "Mean RTT" "Mean queue delay" Drops "Link used" "Jain index" Marks
with_ecn "CUBIC, windows" --ecn=false
with_ecn "CUBIC, \`--ecn\`" --ecn
with_ecn "The same, downloading" --ecn --reverse
with_ecn "BBR, \`--ecn\`" --ecn --congestion bbr
