#!/usr/bin/env bash
# The smallest frames from gen to sink, beside testpmd on the same virtual port.
# shellcheck source=scripts/bench.d/lib-gen.sh
. "$(dirname "$0")/lib-gen.sh"

# compare LABEL PPS files a rate, and its ratio to testpmd's of the same round.
compare() {
	column=rate turn "$1" calc %.1f "$2 / 1e6"
	column=ratio turn "$1" calc %.2f "$2 / $theirs"
}

ours() {
	over_memif 1500 --size 64 -t 1 "${@:2}"
	[ "$(field .lost "$scratch/sink")" = 0 ] || fail "$1: frames were lost"
	compare "$1" "$(field .pps "$scratch/sink")"
}

tester() {
	local device="socket=$scratch/loop"
	taskset -c 1 "$BYTECLOCK" gen --json --io dpdk --lcores 0 --tx 1 --rx 0 --dst-mac 02:00:00:00:00:02 --size 64 -t 1 --rate max \
		--eal "$eal --vdev net_memif0,role=server,$device --vdev net_memif1,role=client,$device" >"$scratch/gen" 2>"$scratch/gen.err" ||
		fail "$(cat "$scratch/gen.err")"
	compare "$1" "$(field '.pps * (1 - .loss_ratio)' "$scratch/gen")"
}

for _ in 1 2 3 4 5; do
	testpmd_rate 64 256
	compare "dpdk-testpmd, txonly to rxonly, \`--burst 256 --mbcache 512\`" "$theirs"
	ours "\`gen --rate max\`" --rate max
	ours "The same with 1,000 flows (\`--copies\`)" --rate max --copies 1000
	ours "The same with 1,048,576 flows, from ranges" --rate max --from 10.1.0.0/22 --from-port 1024-2047
	ours "\`gen --rate 100% --link-rate 10G\`" --rate 100% --link-rate 10G
	tester "\`gen --tx --rx --rate max\`: both ends on one core, with each frame's latency"
done

echo "## How many 64-byte frames a second?"
echo
echo "Two processes joined by net_memif, a virtual port, with one core each. Median and range of five rounds of 1 s, taken in turn. \`sink\` lost no frame."
echo
header Sender "Mpps received" "Times testpmd, round by round"
turns rate ratio
