# shellcheck shell=bash
# Helpers for the congestion-control parts.
# shellcheck source=scripts/bench.d/lib-link.sh
. "$(dirname "${BASH_SOURCE[0]}")/lib-link.sh"

# simulated TABLE... prints tables from the simulator.
simulated() { go run ./cmd/internal/simbench "$@"; }
