#!/usr/bin/env bash
# A TCP flow on a lossy path, directly and through "tunnel".
# shellcheck source=scripts/bench.d/lib-link.sh
. "$(dirname "$0")/lib-link.sh"

path=(--rate 1G --rtt 30ms --buffer 400kB --loss 1e-3)
"$BYTECLOCK" keygen "$scratch/key" >/dev/null

# flow HOST CONTROLLER prints its goodput.
flow() {
	iperf_server 5201
	inside "$client" timeout 60 iperf3 --client "$1" --congestion "$2" --time 6 --json >"$scratch/flow"
	calc '%.0f Mb/s' "$(field .end.sum_received.bits_per_second "$scratch/flow") / 1e6"
}

echo "## What does \`tunnel\` gain on a lossy path?"
echo
echo "One iperf3 flow for 6 s, start-up included, through \`link ${path[*]}\` (emulated). One run each."
echo
header MTU CUBIC "CUBIC through \`tunnel\`" BBR
for mtu in 1500 9000; do
	linked_path $mtu
	start_link "${path[@]}"
	start_in "$server" serve "$BYTECLOCK" serve --key-file "$scratch/key" --allow-tunnel 127.0.0.1:5201 --metrics off
	serve=$!
	await serve listening
	start_in "$client" tunnel "$BYTECLOCK" tunnel --key-file "$scratch/key" -L 5201:127.0.0.1:5201 10.77.0.2
	tunnel=$!
	await tunnel listening
	row $mtu "$(flow 10.77.0.2 cubic)" "$(flow 127.0.0.1 cubic)" "$(flow 10.77.0.2 bbr)"
	stop $tunnel
	stop $serve
	stop_link
done
