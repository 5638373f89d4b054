#!/usr/bin/env bash
# rapid-paper beside the tables of its dissertation.
# shellcheck source=scripts/bench.d/lib-cc.sh
. "$(dirname "$0")/lib-cc.sh"

simulated paper
