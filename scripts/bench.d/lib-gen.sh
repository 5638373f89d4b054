# shellcheck shell=bash
# Helpers for the generator's DPDK benchmarks.
# shellcheck source=scripts/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

eal='--no-pci --no-huge -m 512 --no-shconf --no-telemetry'

# over_memif MTU ARGUMENT... runs gen into a sink, one core each, and leaves their
# results in $scratch/gen and $scratch/sink.
over_memif() {
	local device="net_memif0,socket=$scratch/memif"
	[ "$1" -le 1500 ] || device+=,bsize=16384
	start sink taskset -c 0 "$BYTECLOCK" sink --json --io dpdk --lcores 0 --mtu "$1" --ip 10.77.0.2/24 --eal "$eal -l 0 --vdev $device,role=server"
	local sink=$!
	await sink Listening
	taskset -c 1 "$BYTECLOCK" gen --json --io dpdk --lcores 0 --mtu "$1" --ip 10.77.0.1/24 --eal "$eal -l 1 --vdev $device,role=client" \
		--to 10.77.0.2 "${@:2}" >"$scratch/gen" 2>"$scratch/gen.err" || fail "$(cat "$scratch/gen.err")"
	stop "$sink"
}
