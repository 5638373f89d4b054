#!/usr/bin/env bash
# rapid beside kernel TCP, with real packets and no random loss.
# shellcheck source=scripts/bench.d/lib-cc.sh
. "$(dirname "$0")/lib-cc.sh"

echo "## Congestion control: real packets"
echo
echo "Sockets through \`link --rate 1G --rtt 30ms --buffer 400kB\` (emulated) at MTU 9000, for 6 s each, start-up included."
echo "Sender, link and receiver share the machine. Targets: 0.97 times BBR, and 0.3% lost beyond the injected rate."
beside_tcp 0
