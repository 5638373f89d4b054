#!/usr/bin/env bash
# rapid beside kernel TCP, with real packets, on one path of each kind.
# shellcheck source=scripts/bench.d/lib-cc.sh
. "$(dirname "$0")/lib-cc.sh"

seconds=10

# measure CC FLAG... runs one flow over a link with those flags. It sets $goodput, and $cell for the table.
measure() {
	start_link "${@:2}"
	if [ "$1" = rapid ]; then
		goodput=$(inside "$client" "$BYTECLOCK" bench 10.77.0.2 -t $seconds --json | field .goodput_bps)
	else
		iperf flow 5201 --congestion "$1" --time $seconds
		wait $!
		goodput=$(field .end.sum_received.bits_per_second "$scratch/flow")
	fi
	stop_link
	cell=$(printf '%.0f Mb/s, %.1f ms, %.2f%%' "$(calc %f "$goodput / 1e6")" "$(field .forward.queue_delay_mean_ms "$scratch/link")" \
		"$(field '.forward | 100 * (.overflowed + .host_drops) / .packets' "$scratch/link")")
}

# compare NAME FLAG... prints a path's row.
compare() {
	local ours rapid
	measure rapid "${@:2}"
	ours=$goodput rapid=$cell
	measure bbr "${@:2}"
	row "$1" "\`${*:2}\`" "$rapid" "$cell" "$(calc %.2f "$ours / $goodput")"
}

linked_path 1500
start_in "$server" serve "$BYTECLOCK" serve --open --metrics off
await serve listening

echo "## How well does \`rapid\` fill a rough path?"
echo
echo "Sockets through \`link\` (emulated) at MTU 1500. One run of $seconds s each, start-up included."
echo "A cell has the goodput, the mean queue delay and the share dropped at the queue."
echo
header Path Flags rapid "Kernel BBR" "Goodput, times BBR's"
compare Clean --rate 100M --rtt 30ms --buffer 375kB
compare Jitter --rate 100M --rtt 30ms --buffer 375kB --jitter 5ms --reverse-jitter 5ms
compare Wi-Fi --rate 100M --rtt 20ms --buffer 1MB --slot 4ms --reverse-slot 4ms
compare "Runs of loss" --rate 100M --rtt 60ms --buffer 750kB --loss 1% --loss-run 20
compare Policer --rate 1G --rtt 40ms --buffer 2MB --policer 50M --policer-burst 250kB
compare Gigabit --rate 1G --rtt 30ms --buffer 400kB --loss 0.1%
