#!/usr/bin/env bash
# Fillers at work: the kernel's shaper stands in for a wire, and a bridge for the first switch.
# shellcheck source=scripts/bench.d/lib-gen.sh
. "$(dirname "$0")/lib-gen.sh"

a='' switch='' b=''
namespace a switch b
veth wire 1500 "$a" "$switch" 10.77.0.1/24
veth link0 1500 "$switch" "$b" '' 10.77.0.2/24
ip -n "$switch" link add bridge type bridge
ip -n "$switch" link set wire master bridge
ip -n "$switch" link set link0 master bridge
ip -n "$switch" link set dev bridge up
shape "$a" wire 100mbit
start_in "$b" iperf iperf3 -s --forceflush
await iperf listening
start_in "$b" sink taskset -c 0 "$BYTECLOCK" sink
await sink Listening

strays() { tcpdump -r - -n -q 'not (ip or ip6 or arp)' <"$scratch/dump" 2>/dev/null | wc -l; }

echo "## Do the gaps survive a shaper and a bridge?"
echo
echo "40 Mb/s of 1518-byte frames from net_af_packet, through the kernel's 100 Mb/s shaper and a Linux bridge, for 2 s, with a core for each end."
echo
header Sender "Fillers sent" "Fillers arrived" "Median gap error" "99%"
for pacing in filler filler-self; do
	gap_errors "$a" "$b" 40 taskset -c 1 "$BYTECLOCK" gen --json --io dpdk --lcores 0 --eal "$eal --vdev net_af_packet0,iface=wire,qdisc_bypass=0" \
		--ip 10.77.0.3/24 --link-rate 100M --pacing "$pacing" --to 10.77.0.2 --rate 40M -t 2
	row "\`gen --pacing $pacing\`" "$(field .fillers "$scratch/sender")" "$(strays)" "$p50 µs" "$p99 µs"
done
iperf_gaps "$a" "$b" 40
row "iperf3, with the best of three pacing timers: $timer µs" "" "" "$p50 µs" "$p99 µs"
