#!/usr/bin/env bash
# How faithfully "link" carries a full gigabit.
# shellcheck source=scripts/bench.d/lib-link.sh
. "$(dirname "$0")/lib-link.sh"

echo "## How faithful is \`link\`?"
echo
echo "One kernel BBR flow through \`link --rate 1G --rtt 30ms --buffer 4MB\` (emulated), with offloads on, for 5 s with its start-up."
echo "Sender, link and receiver share the machine. A frame is late if it left 200 µs after the model's time."
echo
header MTU Goodput "Most that the link allows" "Dropped by the host" "Late frames" "Mean lateness" "Worst"
for mtu in 1500 9000; do
	linked_path $mtu
	start_link --rate 1G --rtt 30ms --buffer 4MB
	iperf flow 5201 --congestion bbr --time 5
	wait $!
	stop_link
	row $mtu "$(calc '%.0f Mb/s' "$(field .end.sum_received.bits_per_second "$scratch/flow") / 1e6")" \
		"$(calc '%.0f Mb/s' "1000 * ($mtu - 52) / ($mtu + 38)")" \
		"$(field '.forward.host_drops + .reverse.host_drops' "$scratch/link")" \
		"$(calc '%.1f%%' "$(field '100 * .forward.late / .forward.packets' "$scratch/link")")" \
		"$(calc '%.0f µs' "$(field '1000 * .forward.late_mean_ms' "$scratch/link")")" \
		"$(calc '%.1f ms' "$(field .forward.late_max_ms "$scratch/link")")"
done
