# shellcheck shell=bash
# A path through "byteclock edge" and then "byteclock link".
# shellcheck source=scripts/bench.d/lib-link.sh
. "$(dirname "${BASH_SOURCE[0]}")/lib-link.sh"

gateway='' edge_pid=''
path=(--rate 100M --rtt 20ms --buffer 1MB)

# edge_path makes $client (10.77.0.1), lan, $gateway, link0, $middle, link1, $server (10.77.0.2).
edge_path() {
	namespace client gateway middle server
	veth lan 1500 "$client" "$gateway" 10.77.0.1/24
	veth link0 1500 "$gateway" "$middle"
	veth link1 1500 "$middle" "$server" '' 10.77.0.2/24
}

# start_edge FLAG... starts the edge, after start_link.
start_edge() {
	start_in "$gateway" edge "$BYTECLOCK" edge --lan lan --wan link0 --json "$@"
	edge_pid=$!
	await edge forwarding
}

# stop_edge ends it and leaves its JSON report in $scratch/edge.
stop_edge() { stop "$edge_pid"; }

# plain_bridge puts the kernel's bridge in the edge's place.
plain_bridge() {
	ip -n "$gateway" link add plain up type bridge
	ip -n "$gateway" link set lan master plain
	ip -n "$gateway" link set link0 master plain
}

# wire_percent GOODPUT RATE prints how much of a link a TCP goodput takes at MTU 1500.
wire_percent() { calc '%.1f%%' "100 * $1 * 1538 / 1448 / $2"; }

# four_flows LABEL RATE_BPS FLAG... runs four CUBIC flows, ends the link and prints a row.
four_flows() {
	iperf flows 5201 --congestion cubic --parallel 4 --time 5 --interval 0.1 "${@:3}"
	wait $! || fail "iperf3: $(cat "$scratch/flows")"
	stop_link
	local queue
	queue=$(field '.forward.queue_delay_mean_ms + .reverse.queue_delay_mean_ms' "$scratch/link")
	row "$1" "$(calc '%.1f ms' "$queue")" \
		"$(field '[.forward, .reverse] | map(.overflowed + .host_drops) | add' "$scratch/link")" \
		"$(wire_percent "$(field .end.sum_received.bits_per_second "$scratch/flows")" "$2")" \
		"$(calc %.4f "$(field '[.end.streams[].receiver.bytes] | add * add / length / (map(. * .) | add)' "$scratch/flows")")"
}

# through_edge LABEL EDGE_FLAGS IPERF_FLAG... is four_flows through an edge and $path.
through_edge() {
	local flags
	read -ra flags <<<"$2"
	edge_path
	[[ $2 != *--ecn* ]] || inside "$client" sh -c 'echo 1 >/proc/sys/net/ipv4/tcp_ecn'
	start_link "${path[@]}"
	start_edge "${flags[@]}"
	four_flows "$1" "${path[1]/M/e6}" "${@:3}"
	stop_edge
}
