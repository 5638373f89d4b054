#!/usr/bin/env bash
# The encrypted transport between two DPDK processes, beside the same port with no transport.
# shellcheck source=scripts/bench.d/lib-memif.sh
. "$(dirname "$0")/lib-memif.sh"

echo "## Encrypted transfer over memif"
echo
echo "Two processes joined by net_memif, a virtual port, with one core each and \`--lcores 0\`. Goodput is the median of three runs of 2 s."
echo "The last column is \`gen\` into \`sink\` on the same port, with no cipher or transport."
echo
header MTU Zero-copy "Target, Gb/s" "Goodput, Gb/s" "Each run" "Packets lost" "Port alone, Gb/s on the wire"
for setting in "9000 no 20" "9000 yes 20" "1500 no 10" "1500 yes 10"; do
	read -r mtu zero_copy target <<<"$setting"
	runs=() lost=0
	memif_server "$mtu" serve --key-file "$key" --metrics off
	for _ in 1 2 3; do
		memif_client "$mtu" bench 10.77.0.2 --key-file "$key" -t 2
		runs+=("$(calc %.1f "$(field .goodput_bps "$scratch/client") / 1e9")")
		lost=$((lost + $(field .packets_lost "$scratch/client")))
	done
	stop "$listener"
	memif_server "$mtu" sink
	memif_client "$mtu" gen --to 10.77.0.2 --rate max --size $((mtu + 18)) -t 1
	stop "$listener"
	row "$mtu" "$zero_copy" "$target" "$(median "${runs[@]}")" "${runs[*]}" "$lost" "$(calc %.1f "$(field .wire_bps "$scratch/client") / 1e9")"
done
