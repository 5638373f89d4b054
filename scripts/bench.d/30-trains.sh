#!/bin/bash
# Every bandwidth estimator on the same simulated trains.
# shellcheck source=scripts/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

go run ./cmd/internal/probebench trains
