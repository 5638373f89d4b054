#!/usr/bin/env bash
# Whether a server's rate cap and memory budget hold.
# shellcheck source=scripts/bench.d/lib-files.sh
. "$(dirname "$0")/lib-files.sh"

direct_path 1500
export BYTECLOCK_NO_GSO=1 # so that the interface counts every packet

# serve SETTING... starts a server and a tunnel to its port 5201.
serve() {
	printf '%s\n' '[serve]' "$@" >"$scratch/serve.toml"
	start_in "$server" serve "$BYTECLOCK" serve --config "$scratch/serve.toml" --root "$root" --open --allow-tunnel 127.0.0.1:5201
	serve_pid=$!
	await serve listening
	start_in "$client" tunnel "$BYTECLOCK" tunnel -L 5202:127.0.0.1:5201 $host
	tunnel_pid=$!
	await tunnel listening
}

# counters prints the time and the wire bytes that the server has sent and received, every 10 ms.
counters() {
	while sleep 0.01; do
		while read -r name in_bytes in_packets _ _ _ _ _ _ out_bytes out_packets _; do
			[ "$name" != link0: ] || echo "$EPOCHREALTIME $((out_bytes + 24 * out_packets)) $((in_bytes + 24 * in_packets))"
		done <"/proc/$serve_pid/net/dev"
	done
}

# busiest NAME COMMAND... runs a client, and prints the busiest second in each direction.
busiest() {
	start counters counters
	local sampler=$! peaks
	sleep 1.1
	inside "$client" "${@:2}" >"$scratch/client" 2>&1 || fail "$1: $(cat "$scratch/client")"
	sleep 0.1
	stop $sampler
	read -ra peaks < <(awk '{ t[NR] = $1; s[NR] = $2; r[NR] = $3
		while ($1 - t[first + 1] >= 1) first++
		if (first) { d = $1 - t[first]
			if (($2 - s[first]) / d > sent) sent = ($2 - s[first]) / d
			if (($3 - r[first]) / d > got) got = ($3 - r[first]) / d } }
		END { printf "%.1f %.1f\n", sent * 8e-6, got * 8e-6 }' "$scratch/counters")
	row "$1" "${peaks[0]} Mb/s" "${peaks[1]} Mb/s"
}

# sessions prints how many the server has, by its metrics.
sessions() {
	inside "$server" bash -c 'exec 3<>/dev/tcp/127.0.0.1/9447; printf "GET /metrics HTTP/1.0\r\n\r\n" >&3; cat <&3' |
		awk '$1 == "byteclock_sessions" { print $2 }'
}

echo "## Limits, measured"
echo
echo "\`max_rate = \"10M\"\` on a veth at MTU 1500: the busiest second on the wire, from the interface's counters."
echo
serve 'max_rate = "10M"'
header Client "Server sent" "Server received"
for reverse in '' -R; do
	busiest "\`bench${reverse:+ -R}\`" "$BYTECLOCK" bench $host -t 2 $reverse
	busiest "\`bench -P 128${reverse:+ -R}\`" "$BYTECLOCK" bench $host -t 3 -P 128 $reverse
	busiest "\`probe --watch -i 0.1${reverse:+ -R}\`, no key" env -u BYTECLOCK_KEY_FILE "$BYTECLOCK" probe $host --watch -i 0.1 -t 3 $reverse
	iperf_server 5201
	busiest "32 tunnels, each with 100 kB every 3 s${reverse:+, reversed}" iperf3 -c 127.0.0.1 -p 5202 -P 32 -l 100K -b 273K -t 5 $reverse
done
stop "$tunnel_pid"
stop "$serve_pid" INT

echo
echo "The server's peak resident memory with 256 sessions that have stalled. 32 are downloads into a pipe that"
echo "nobody reads, and the rest are tunnels into a socket that nobody reads."
echo
header "\`max_memory\`" "Sessions" "Peak"
unset BYTECLOCK_NO_GSO
noise 100000000 >"$root/big"
mkfifo "$scratch/unread"
exec {unread}<>"$scratch/unread"
limit=1GB
serve "max_memory = \"$limit\""
iperf_server 5201
target=$!
kill -STOP $target
clients=()
# A few at a time, and few of them a process of ours: on two cores, a crowd starves
# itself of CPU until handshakes time out.
for round in {1..32}; do
	ip netns exec "$client" "$BYTECLOCK" cp -q $host:big - 1>&"$unread" 2>>"$scratch/clients.err" &
	clients+=($!)
	for _ in {1..7}; do
		ip netns exec "$client" bash -c 'exec cat /dev/zero >/dev/tcp/127.0.0.1/5202' 2>/dev/null &
		clients+=($!)
	done
	for _ in {1..10}; do
		[ "$(sessions)" -lt $((8 * round)) ] || break
		sleep 0.1
	done
done
sleep 5
row "$limit" "$(sessions)" "$(peak_memory "$serve_pid") MB"
# Why any session is missing.
grep -h 'byteclock:\|"error"' "$scratch"/{serve,tunnel,clients}.err >&2 || true
{
	kill -KILL "${clients[@]}" $target
	wait "${clients[@]}" $target
} 2>/dev/null || true
