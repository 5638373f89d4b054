#!/usr/bin/env bash
# Whether gen holds a 40G byte clock, fillers included.
# shellcheck source=scripts/bench.d/lib-gen.sh
. "$(dirname "$0")/lib-gen.sh"

received() { calc "$1" "$(field .wire_bps "$scratch/sink") / 1e9"; }

echo "## Does a 40G byte clock hold?"
echo
echo "Gb/s received over net_memif in one run of 1 s each, with fillers in the gaps, so the port carries 40 Gb/s at every rate. In brackets are underruns: stalls of over 250 µs, which the port makes up if it can. testpmd copies, and has the better of bursts of 32 and 256."
echo
header Frame Zero-copy "1 asked" 10 25 40 "Frames lost" max "dpdk-testpmd, flat out"
for size in 1518 9018; do
	for zero_copy in no yes; do
		cells=() lost=0 peer=''
		for rate in 1 10 25 40; do
			over_memif $((size - 18)) --size $size --rate "${rate}G" --link-rate 40G --pacing filler -t 1
			cells+=("$(received %.2f) ($(field .underruns "$scratch/gen"))")
			lost=$((lost + $(field .lost "$scratch/sink")))
		done
		over_memif $((size - 18)) --size $size --rate max -t 1
		if [ $zero_copy = no ]; then
			testpmd_rate $size 32
			short=$theirs
			testpmd_rate $size 256
			peer=$(calc %.0f "($short > $theirs ? $short : $theirs) * ($size + 20) * 8 / 1e9")
		fi
		row "$size B" $zero_copy "${cells[@]}" $lost "$(received %.0f)" "$peer"
	done
done
