#!/usr/bin/env bash
# shellcheck source=scripts/bench.d/lib-gen.sh
. "$(dirname "$0")/lib-gen.sh"

hold_clock 9018
