#!/usr/bin/env bash
# The smallest frames from gen to sink, beside testpmd on the same virtual port.
# shellcheck source=scripts/bench.d/lib-gen.sh
. "$(dirname "$0")/lib-gen.sh"

# The two take turns, since a virtual machine's cores move about.
for _ in 1 2; do
	testpmd_seconds 64 >>"$scratch/theirs"
	over_memif 1500 --size 64 -t 2 --rate max
	field .pps "$scratch/sink" >>"$scratch/max"
	field .lost "$scratch/sink" >>"$scratch/max.lost"
done
zero_copy=yes over_memif 1500 --size 64 -t 2 --rate max
field .pps "$scratch/sink" >"$scratch/zero"
field .lost "$scratch/sink" >"$scratch/zero.lost"
over_memif 1500 --size 64 -t 2 --rate 100% --link-rate 10G
field .pps "$scratch/sink" >"$scratch/paced"
field .lost "$scratch/sink" >"$scratch/paced.lost"

mega() { awk '{ sum += $1 } END { printf "%.2f\n", sum / NR / 1e6 }' "$scratch/$1"; }
ours() { row "$1" "$(mega "$2")" "$(jq -s add "$scratch/$2.lost")" "$(calc %.2f "$(mega "$2") / $(mega theirs)")"; }

echo "## Generator to sink: 64-byte frames"
echo
echo "Two processes joined by net_memif, a virtual port, with one core each. Targets: 14.88 Mpps, and 0.9 times testpmd."
echo
header Sender "Mpps received" Lost "Times testpmd"
row "dpdk-testpmd, txonly to rxonly" "$(mega theirs)" "not counted" 1.00
ours "\`gen --rate max\`" max
ours "The same with \`zero-copy=yes\`, which testpmd was not given" zero
ours "\`gen --rate 100% --link-rate 10G\`" paced
