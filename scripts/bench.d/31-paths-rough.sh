#!/bin/bash
# The auto method of probe on rough paths, in virtual time.
# shellcheck source=scripts/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

go run ./cmd/internal/probebench rough
