#!/bin/bash
# probe --locate on simulated paths under load.
# shellcheck source=scripts/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

go run ./cmd/internal/probebench capacity
