#!/usr/bin/env bash
# Four CUBIC flows on a link with a deep buffer, with and without "edge".
# shellcheck source=scripts/bench.d/lib-edge.sh
. "$(dirname "$0")/lib-edge.sh"

path=(--rate 100M --rtt 20ms --buffer 1MB)

echo "## The edge: four CUBIC flows"
echo
echo "Kernel TCP for 5 s, start-up included, through \`link ${path[*]}\` (emulated; the buffer holds 80 ms)."
echo "The RTT is the senders' own, which iperf3 reports only for uploads. Targets: RTT at most 23 ms, no drops, 90% of the link, Jain index 0.99."
echo
four_flows_header

edge_path
plain_bridge
start_link "${path[@]}"
four_flows "Without edge" 100e6

# through_edge LABEL EDGE_FLAGS IPERF_FLAG...
through_edge() {
	local flags
	read -ra flags <<<"$2"
	edge_path
	start_link "${path[@]}"
	start_edge "${flags[@]}"
	four_flows "$1" 100e6 "${@:3}"
	stop_edge
}

through_edge "\`edge --capacity 100M\`" "--capacity 100M"
through_edge "The same, downloading" "--capacity 100M" --reverse
through_edge "The same, four flows each way" "--capacity 100M" --bidir
through_edge "\`edge\` learning the capacity" ""
