# shellcheck shell=bash
# Helpers for the transport's DPDK benchmarks.
# shellcheck source=scripts/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

key=$scratch/key
"$BYTECLOCK" keygen "$key" >/dev/null 2>&1
memif="--no-pci --no-huge --vdev net_memif0,socket=$scratch/memif"

# memif_server MTU COMMAND... starts 10.77.0.2 on core 0. $listener is its pid.
listener=''
memif_server() {
	start server taskset -c 0 "$BYTECLOCK" "${@:2}" --io dpdk --lcores 0 --mtu "$1" --ip 10.77.0.2/24 --eal "$memif,role=server"
	# shellcheck disable=SC2034 # for the caller
	listener=$!
	await server istening
}

# memif_client MTU COMMAND... runs 10.77.0.1 on core 1, and leaves its JSON in $scratch/client.
# $zero_copy, yes or no, is its mode.
memif_client() {
	taskset -c 1 "$BYTECLOCK" "${@:2}" --json --io dpdk --lcores 0 --mtu "$1" --ip 10.77.0.1/24 --eal "$memif,role=client,zero-copy=${zero_copy:-no}" \
		>"$scratch/client" 2>"$scratch/client.err" || fail "$(cat "$scratch/client")"
}
