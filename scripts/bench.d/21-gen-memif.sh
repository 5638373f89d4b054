#!/usr/bin/env bash
# The smallest frames from gen to sink, beside testpmd on the same virtual port.
# shellcheck source=scripts/bench.d/lib-gen.sh
. "$(dirname "$0")/lib-gen.sh"

# testpmd LOG CORE ROLE MODE starts one end. Its main thread only prints, so it shares the core.
testpmd() {
	# shellcheck disable=SC2086 # $eal is several words
	start "$1" stdbuf -oL dpdk-testpmd $eal --lcores "0@$2,1@$2" --vdev "net_memif0,socket=$scratch/testpmd,role=$3" -- \
		--forward-mode "$4" --txpkts 60 --total-num-mbufs 16384 --stats-period 1
}

testpmd rx 0 server rxonly
receiver=$!
await rx Rx-pps
testpmd tx 1 client txonly
sender=$!
sleep 4.5
stop "$sender" INT
stop "$receiver" INT
# Only the last three seconds with traffic but one are sure to be whole.
mapfile -t seconds < <(awk '/Rx-pps/ && $2 > 0 { print $2 }' "$scratch/rx" | head -n -1 | tail -n 3)
[ ${#seconds[@]} -gt 0 ] || fail "testpmd received nothing"
theirs=$(median "${seconds[@]}")

echo "## Generator to sink: 64-byte frames"
echo
echo "Two processes joined by net_memif, a virtual port, with one core each. Targets: 14.88 Mpps, and 0.9 times testpmd."
echo
header Sender "Mpps received" Lost "Times testpmd"
row "dpdk-testpmd, txonly to rxonly" "$(calc %.2f "$theirs / 1e6")" "" 1
for arguments in "--rate max" "--rate 100% --link-rate 10G"; do
	# shellcheck disable=SC2086 # several words
	over_memif 1500 --size 64 -t 3 $arguments
	ours=$(field .pps "$scratch/sink")
	row "\`gen $arguments\`" "$(calc %.2f "$ours / 1e6")" "$(field .lost "$scratch/sink")" "$(calc %.2f "$ours / $theirs")"
done
