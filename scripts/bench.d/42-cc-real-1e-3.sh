#!/usr/bin/env bash
# rapid beside kernel TCP, with real packets and a random loss of 1e-3.
# shellcheck source=scripts/bench.d/lib-cc.sh
. "$(dirname "$0")/lib-cc.sh"

beside_tcp 1e-3
