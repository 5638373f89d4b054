#!/usr/bin/env bash
# Whether gen holds a 40 Gb/s byte clock, fillers included, at any rate.
# shellcheck source=scripts/bench.d/lib-gen.sh
. "$(dirname "$0")/lib-gen.sh"

echo "## Generator to sink: a 40G byte clock"
echo
echo "Over net_memif, a virtual port, for 1 s each, with fillers in the gaps. An underrun is a stall of more than 250 µs, which the port then makes up."
echo
header Frame Asked "Received, wire" Lost "Fillers sent" "Fillers received" Underruns
for size in 1518 9018; do
	for rate in 1 10 25 39 40; do
		over_memif $((size - 18)) --size "$size" --rate "${rate}G" --link-rate 40G --pacing filler -t 1
		row "$size B" "$rate Gb/s" "$(calc %.3f "$(field .wire_bps "$scratch/sink") / 1e9") Gb/s" "$(field .lost "$scratch/sink")" \
			"$(field .fillers "$scratch/gen")" "$(field .fillers "$scratch/sink")" "$(field .underruns "$scratch/gen")"
	done
done
