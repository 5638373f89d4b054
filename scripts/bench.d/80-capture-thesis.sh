#!/usr/bin/env bash
# The SABES methods under the conditions for which they were published.
# shellcheck source=scripts/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

echo "## SABES under its own conditions"
echo
echo "Simulated, as in section 6.2 of Ciaccia's thesis: Reno flows from one host share 100 Mb/s with thirty on-off Pareto"
echo "sources. Three runs of 20 s for each row; the model was fitted to none of these scenarios. Each cell is the mean absolute"
echo "error as a share of the capacity, and the number of estimates. As in the thesis, the other TCP flows count as available."
echo "The last row is its validation set, for which it gives 26.5%, 16.4% and 10.1% with tumbling windows."
echo
go run ./cmd/internal/sabesbench
