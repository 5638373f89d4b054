#!/usr/bin/env bash
# Four CUBIC flows on a link with a deep buffer, with and without "edge".
# shellcheck source=scripts/bench.d/lib-edge.sh
. "$(dirname "$0")/lib-edge.sh"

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

through_edge "\`edge --capacity 100M\`" "--capacity 100M"
through_edge "The same, downloading" "--capacity 100M" --reverse
