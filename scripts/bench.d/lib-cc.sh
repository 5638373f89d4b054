# shellcheck shell=bash
# Helpers for the congestion-control parts.
# shellcheck source=scripts/bench.d/lib-link.sh
. "$(dirname "${BASH_SOURCE[0]}")/lib-link.sh"

# beside_tcp LOSS prints rapid and kernel TCP over "link", one after the other.
beside_tcp() {
	local loss=$1 cc goodput
	local -A rate overflowed
	linked_path 9000
	start_in "$server" serve "$BYTECLOCK" serve --open --metrics off
	await serve listening
	for cc in bbr rapid cubic; do
		start_link --rate 1G --rtt 30ms --buffer 400kB --loss "$loss"
		if [ $cc = rapid ]; then
			goodput=$(inside "$client" "$BYTECLOCK" bench 10.77.0.2 -t 6 --json | field .goodput_bps)
		else
			iperf flow 5201 --congestion $cc --time 6
			wait $!
			goodput=$(field .end.sum_received.bits_per_second "$scratch/flow")
		fi
		stop_link
		rate[$cc]=$goodput
		overflowed[$cc]=$(field '.forward | 100 * (.overflowed + .host_drops) / .packets' "$scratch/link")
	done
	printf '\n### Random loss %s\n\n' "$loss"
	header Sender Goodput "Times BBR" "Lost beyond the injected rate"
	for cc in rapid bbr cubic; do
		row "$([ $cc = rapid ] || printf 'kernel ')$cc" "$(calc '%.0f Mb/s' "${rate[$cc]} / 1e6")" \
			"$(calc %.3f "${rate[$cc]} / ${rate[bbr]}")" "$(calc %.2f%% "${overflowed[$cc]}")"
	done
}

# simulated TABLE... prints tables from the simulator.
simulated() { go run ./cmd/internal/simbench "$@"; }
