#!/usr/bin/env bash
# Two classes at 70/30, where the smaller has more flows.
# shellcheck source=scripts/bench.d/lib-edge.sh
. "$(dirname "$0")/lib-edge.sh"

cat >"$scratch/classes.toml" <<'END'
[[edge.classes]]
name = "first"
share = "70%"
ports = [5201]

[[edge.classes]]
name = "second"
share = "30%"
ports = [5202]
END

# contest LABEL FLAG... runs one flow in the first class against three in the second.
contest() {
	local first second
	iperf first 5201 --congestion cubic --time 5 "${@:2}"
	first=$!
	iperf second 5202 --congestion cubic --time 5 --parallel 3 "${@:2}"
	wait "$first" $!
	first=$(field .end.sum_received.bits_per_second "$scratch/first")
	second=$(field .end.sum_received.bits_per_second "$scratch/second")
	row "$1" "$(calc '%.1f%%' "100 * $first / ($first + $second)")" "$(calc '%.1f%%' "100 * $second / ($first + $second)")" \
		"$(wire_percent "($first + $second)" 100e6)"
}

echo "## Do classes get their shares?"
echo
echo "One CUBIC flow in a class of 70% against three in a class of 30%, for 5 s, through"
echo "\`link --rate 100M --rtt 20ms --buffer 1MB\` (emulated)."
echo
header Run "First class" "Second class" "Link used"

edge_path
plain_bridge
start_link --rate 100M --rtt 20ms --buffer 1MB
contest "Without edge"
stop_link

edge_path
start_link --rate 100M --rtt 20ms --buffer 1MB
start_edge --capacity 100M --config "$scratch/classes.toml"
contest "With edge"
contest "With edge, downloading" --reverse
iperf second 5202 --congestion cubic --time 3 --parallel 3
wait $!
row "With edge, the first class idle" 0% 100% "$(wire_percent "$(field .end.sum_received.bits_per_second "$scratch/second")" 100e6)"
