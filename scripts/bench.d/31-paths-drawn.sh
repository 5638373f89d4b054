#!/bin/bash
# The auto method of probe on paths drawn at random, in virtual time.
# shellcheck source=scripts/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

go run ./cmd/internal/probebench drawn
