#!/usr/bin/env bash
# Four TCP flows on a link with a deep buffer, with and without "edge".
# shellcheck source=scripts/bench.d/lib-edge.sh
. "$(dirname "$0")/lib-edge.sh"

echo "## Does \`edge\` keep other programs' queues short?"
echo
echo "Four kernel CUBIC uploads for 5 s, start-up included, through \`link ${path[*]}\` (emulated). One run each."
echo
header Run "Mean queue delay" Drops "Link used" "Jain index"

edge_path
plain_bridge
start_link "${path[@]}"
four_flows "Without edge" 100e6

through_edge "\`edge --capacity 100M\`" "--capacity 100M"
through_edge Downloads "--capacity 100M" --reverse
through_edge "Four flows each way" "--capacity 100M" --bidir
through_edge "Learning the capacity" ""
through_edge "\`--ecn\`" "--capacity 100M --ecn"
through_edge "\`--ecn\` with BBR, which ignores marks" "--capacity 100M --ecn" --congestion bbr
path=(--rate 1000M --rtt 20ms --buffer 10MB)
through_edge "1 Gb/s, 10 MB buffer" "--capacity 1G"
