#!/usr/bin/env bash
# One flow on a simulated path.
# shellcheck source=scripts/bench.d/lib-cc.sh
. "$(dirname "$0")/lib-cc.sh"

echo "## Congestion control: simulated"
echo
echo "In virtual time, so these do not depend on the machine. Unless stated: 10 Gb/s, MTU 9000, a 2 MB buffer, RTT 30 ms, 10 s."
simulated drawn loss queue steps policer cubic
echo
echo "Ten seconds of \`sim --cross bursty\` took $(timed "$BYTECLOCK" sim --cross bursty) s to run."
