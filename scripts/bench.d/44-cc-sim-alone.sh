#!/usr/bin/env bash
# One flow on a simulated path.
# shellcheck source=scripts/bench.d/lib-cc.sh
. "$(dirname "$0")/lib-cc.sh"

echo "## Congestion control: simulated"
echo
echo "Unless stated: 10 Gb/s, MTU 9000, a 2 MB buffer, RTT 30 ms, 10 s."
simulated drawn loss queue steps policer cubic
