#!/bin/bash
# The auto method of probe on simulated paths.
# shellcheck source=scripts/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

go run ./cmd/internal/probebench paths
