#!/usr/bin/env bash
# One flow beside simulated bursty cross traffic.
# shellcheck source=scripts/bench.d/lib-cc.sh
. "$(dirname "$0")/lib-cc.sh"

simulated -seeds 2 bursty
