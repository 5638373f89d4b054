#!/usr/bin/env bash
# How well "analyze" reads a path from captures of kernel TCP.
# shellcheck source=scripts/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

methods=(auto sabes sabes-nn sabes-kde)
other=''
routed_path 1500
namespace other
veth cross 1500 "$other" "$router" 10.77.2.1/24 10.77.2.2/24
ip -n "$other" route add default via 10.77.2.2
shape "$router" link1 100mbit
inside "$client" sh -c 'echo 1 >/proc/sys/net/ipv4/tcp_no_metrics_save'

cross_packets() { inside "$router" cat /sys/class/net/cross/statistics/rx_packets; }

# record CC captures one flow at both ends, and sets $truth from the cross
# traffic that reached the router meanwhile.
record() {
	local dumps=() pid packets from
	start_in "$client" dump0 tcpdump -Z root --immediate-mode -B 16384 -i link0 -s 128 -w "$scratch/sender.pcap" tcp port 5201
	dumps+=($!)
	start_in "$server" dump1 tcpdump -Z root --immediate-mode -B 16384 -i link1 -s 128 -w "$scratch/receiver.pcap" tcp port 5201
	dumps+=($!)
	start_in "$server" sink iperf3 --server --one-off --forceflush
	await dump0 listening
	await dump1 listening
	await sink listening
	packets=$(cross_packets) from=$EPOCHREALTIME
	inside "$client" iperf3 --client 10.77.1.2 --congestion "$1" --time 1 >/dev/null
	truth=$(calc %.0f "1e8 - ($(cross_packets) - $packets) * 1538 * 8 / ($EPOCHREALTIME - $from)")
	for pid in "${dumps[@]}"; do
		stop "$pid"
	done
}

# score END METHOD prints the capacity's error, then the mean error of the intervals.
score() {
	"$BYTECLOCK" analyze --json --method "$2" "$scratch/$1.pcap" | jq -r --argjson truth "$truth" '
		def percent: if . == null then "none" else "\(. / 1e5 | round / 10)%" end;
		.flows[0] | (.capacity_bps | if . then . - 1e8 else . end | percent) + " " +
		([.intervals[].available_bps | values | . - $truth | fabs] | if length > 0 then add / length else null end | percent) +
		(if .reliable or .available_bps == null then "" else "†" end)'
}

echo "## How good are the estimates?"
echo
echo "One second of a kernel TCP flow through a 100 Mb/s shaper with UDP cross traffic, in namespaces."
echo "Each cell is for the capture at the sender, then the one at the receiver. Errors are shares of the capacity;"
echo "under each method is its mean absolute error over 100 ms intervals, or \"none\" if it accepted no window."
echo "† marks a flow that is not called reliable. The cross traffic is steady, which makes most windows too narrow for the"
echo "SABES heuristic, and its mean too high in the rest; rejecting those is the work of \`sabes-nn\`."
echo
header Cross TCP Offloads Capacity "${methods[@]}"
for load in 20 40 60; do
	start_in "$server" cross-sink iperf3 --server --one-off --port 5202 --forceflush
	await cross-sink listening
	# The socket buffer is large so that the shaper's queue does not hold the sender back.
	start_in "$other" cross iperf3 --client 10.77.1.2 --port 5202 --udp --length 1472 --window 4M \
		--bitrate $((load * 1000000 * 1472 / 1538)) --pacing-timer 200 --time 600 --forceflush
	cross_pid=$!
	await cross connected
	for offloads in on off; do
		inside "$client" ethtool -K link0 tso $offloads gso $offloads >/dev/null
		for cc in cubic bbr; do
			record $cc
			cells=()
			for method in "${methods[@]}"; do
				read -r sender_capacity sender < <(score sender "$method")
				read -r receiver_capacity receiver < <(score receiver "$method")
				cells+=("$sender, $receiver")
			done
			row "$load%" $cc $offloads "$sender_capacity, $receiver_capacity" "${cells[@]}"
		done
	done
	stop $cross_pid
done
