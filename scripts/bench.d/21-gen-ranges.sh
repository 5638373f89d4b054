#!/usr/bin/env bash
# What a million flows cost the generator.
# shellcheck source=scripts/bench.d/lib-gen.sh
. "$(dirname "$0")/lib-gen.sh"

# The two take turns, since a virtual machine's cores move about.
one=() million=()
for _ in 1 2 3 4 5; do
	over_memif 1500 --size 64 -t 1 --rate max
	one+=("$(field '.pps / 1e6' "$scratch/sink")")
	over_memif 1500 --size 64 -t 1 --rate max --from 10.1.0.0/22 --from-port 1024-2047
	million+=("$(field '.pps / 1e6' "$scratch/sink")")
done

figures() { row "$1" "$(calc %.2f "$(median "${@:2}")")" "$(printf '%.2f\n' "${@:2}" | sort -g | sed -n '1p;$p' | paste -sd-)"; }

echo "## Generator to sink: a million flows"
echo
echo "64-byte frames at \`--rate max\` over net_memif, a virtual port, with one core for each end. Five runs of 1 s. Target: no loss of rate."
echo
header Flows "Median Mpps" Range
figures 1 "${one[@]}"
figures "1,048,576, from ranges" "${million[@]}"
