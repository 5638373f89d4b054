# shellcheck shell=bash
# A path through "byteclock link", for the parts that need delay or loss.
# shellcheck source=scripts/bench.d/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/lib.sh"

middle='' link_pid=''

# linked_path MTU makes $client (10.77.0.1), link0, $middle, link1, $server
# (10.77.0.2). Nothing crosses it until start_link.
linked_path() {
	namespace client middle server
	veth link0 "$1" "$client" "$middle" 10.77.0.1/24
	veth link1 "$1" "$middle" "$server" '' 10.77.0.2/24
	tune_tcp "$client"
	tune_tcp "$server"
}

# tune_tcp NAMESPACE keeps kernel TCP from being held back by its buffers, or
# by what it remembers of an earlier run.
tune_tcp() {
	inside "$1" sh -c 'cd /proc/sys/net/ipv4 &&
		echo 4096 131072 67108864 >tcp_rmem && echo 4096 65536 67108864 >tcp_wmem && echo 1 >tcp_no_metrics_save'
}

# start_link FLAG... starts the link. --loss and --cross act from $client to $server.
start_link() {
	start_in "$middle" link "$BYTECLOCK" link link0 link1 --json "$@"
	link_pid=$!
	await link emulating
	# An address look-up that began while nothing crossed would cost a second.
	ip -n "$client" neighbour flush all
	ip -n "$server" neighbour flush all
}

# stop_link ends it and leaves its JSON report in $scratch/link.
stop_link() { stop "$link_pid"; }

# iperf LOG PORT FLAG... starts an iperf3 server in $server and its client in
# $client, whose JSON report goes to $scratch/LOG. $! is the client's pid.
iperf() {
	iperf_server "$2"
	start_in "$client" "$1" timeout 60 iperf3 --client 10.77.0.2 --port "$2" --json "${@:3}"
}

# iperf_server PORT starts a server for one test.
iperf_server() {
	start_in "$server" "iperf-$1" iperf3 --server --one-off --port "$1" --forceflush
	await "iperf-$1" listening
}
