#!/usr/bin/env bash
# The encrypted transport between two DPDK processes, beside the same port with no transport.
# shellcheck source=scripts/bench.d/lib-memif.sh
. "$(dirname "$0")/lib-memif.sh"

goodput() {
	memif_server "$mtu" serve --key-file "$key" --metrics off
	memif_client "$mtu" bench 10.77.0.2 --key-file "$key" -t 1
	stop "$listener"
	field '.goodput_bps / 1e8 | round / 10' "$scratch/client"
}
with_go() { BYTECLOCK_NO_VECTOR_AES=true goodput; }
without_copy() { zero_copy=yes goodput; }
baseline() { BYTECLOCK=$BASELINE goodput; }

port_alone() {
	memif_server "$mtu" sink
	memif_client "$mtu" gen --to 10.77.0.2 --rate max --size $((mtu + 18)) -t 0.5
	stop "$listener"
	field '.wire_bps / 1e8 | round / 10' "$scratch/client"
}

for _ in 1 2 3 4 5; do
	for mtu in 9000 1500; do
		column=$mtu
		turn "\`bench\`, $(cipher)" goodput
		turn "The same with memif's \`zero-copy=yes\`" without_copy
		turn "With Go's AES-GCM" with_go
		[ -z "${BASELINE:-}" ] || turn Baseline baseline
		turn "The port alone: \`gen\` to \`sink\`, wire rate" port_alone
	done
done

echo "## How fast is it on DPDK?"
echo
echo "Two processes joined by memif, with one core each and \`--lcores 0\`, for 1 s. Goodput in Gb/s: the median of five turns, and the range."
echo
header Sender "MTU 9000" "MTU 1500"
turns 9000 1500
