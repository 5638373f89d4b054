#!/usr/bin/env bash
# Simulated links from 10 Mb/s to 100 Gb/s.
# shellcheck source=scripts/bench.d/lib-cc.sh
. "$(dirname "$0")/lib-cc.sh"

simulated range fast
