#!/usr/bin/env bash
# Whether rfc2544 finds the known rate and delay of four devices.
# shellcheck source=scripts/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

tester='' device=''

# lab makes $tester, whose ports left and right are both cabled to $device.
lab() {
	namespace tester device
	veth left 1500 "$tester" "$device"
	veth right 1500 "$tester" "$device"
}

# measure NAME MEGABITS MICROSECONDS SERIAL COMMAND... runs rfc2544 and prints a row
# for each size. If SERIAL is 1, the device also takes a frame's time to send it.
measure() {
	local size rate limit latency repeated known
	"${@:5}" --link-rate 1G --sizes 64,512,1518 --trial 1s --tests latency --json >"$scratch/found" 2>"$scratch/found.err" ||
		fail "$1: $(tail -n 1 "$scratch/found.err")"
	field '.sizes[] | [.size, .throughput_bps, .limited_by, .latency_us.p50, .repeated_trials] | @tsv' "$scratch/found" |
		while read -r size rate limit latency repeated; do
			known=$(calc %.0f "$3 + $4 * ($size + 20) * 8 / $2")
			row "$1" "$size" "$2 Mb/s" "$(calc '%.1f Mb/s' "$rate / 1e6")" "$(calc '%+.1f%%' "$rate / 1e4 / $2 - 100")" "$limit" \
				"$known µs" "$(calc '%.0f µs' "$latency")" "$repeated"
		done
}

echo "## Does \`rfc2544\` find what a device can do?"
echo
echo "\`rfc2544 --link-rate 1G --trial 1s\` on virtual ports, with the device on the same machine."
echo "A kernel shaper works on the tester's own core, so with small frames the tester cannot outrun it, and says so."
echo
header Device Size "Known rate" Found Error "Limited by" "Known delay" "Median latency" "Trials repeated"

lab
ip -n "$device" -batch - <<END
link add name switch type bridge
link set dev left master switch
link set dev right master switch
link set dev switch up
END
shape "$device" right 100mbit
measure "Kernel bridge with tbf" 100 0 0 inside "$tester" "$BYTECLOCK" rfc2544 --tx left --rx right

lab
ip -n "$device" address add 10.77.0.1/24 dev left
ip -n "$device" address add 10.77.1.1/24 dev right
inside "$device" sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'
shape "$device" right 50mbit 30000
measure "Kernel router with tbf" 50 0 0 inside "$tester" "$BYTECLOCK" rfc2544 --tx left --rx right --from 10.77.0.2 --to 10.77.1.2

lab
start_in "$device" link taskset -c 0 "$BYTECLOCK" link left right --rate 80M --rtt 20ms --buffer 200kB
emulator=$!
await link emulating
measure "\`link\` (emulated)" 80 10000 1 inside "$tester" taskset -c 1 "$BYTECLOCK" rfc2544 --tx left --rx right
stop "$emulator"

eal() {
	echo "--no-pci --no-huge -m 512 --no-shconf --no-telemetry --vdev net_memif0,role=$1,socket=$scratch/0 --vdev net_memif1,role=$1,socket=$scratch/1"
}
# shellcheck disable=SC2046 # several words
start testpmd stdbuf -oL dpdk-testpmd --lcores 0@0,1@0 $(eal server) -- --total-num-mbufs 8192 --stats-period 1
await testpmd Rx-pps
measure "dpdk-testpmd over memif, which outruns the link" 1000 0 0 taskset -c 1 "$BYTECLOCK" rfc2544 --io dpdk --eal "$(eal client)" --tx 0 --rx 1
