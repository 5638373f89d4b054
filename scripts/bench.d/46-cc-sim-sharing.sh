#!/usr/bin/env bash
# Simulated flows that share a link.
# shellcheck source=scripts/bench.d/lib-cc.sh
. "$(dirname "$0")/lib-cc.sh"

simulated -seeds 1 fairness crowd tcp
