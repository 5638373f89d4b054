#!/usr/bin/env bash
# The edge where conditions are harder.
# shellcheck source=scripts/bench.d/lib-edge.sh
. "$(dirname "$0")/lib-edge.sh"

echo "## The edge: other conditions"
echo
echo "Four CUBIC flows for 5 s, start-up included, through \`edge\` and \`link ${path[*]}\` (emulated), unless stated."
echo
four_flows_header
through_edge "Four flows each way" "--capacity 100M" --bidir
through_edge "Learning the capacity" ""
path=(--rate 1000M --rtt 20ms --buffer 10MB)
through_edge "1 Gb/s" "--capacity 1G"
