#!/usr/bin/env bash
# A CUBIC flow on a lossy path, directly and through "tunnel".
# shellcheck source=scripts/bench.d/lib-link.sh
. "$(dirname "$0")/lib-link.sh"

mtu=${1:-1500}
path=(--rate 1G --rtt 30ms --buffer 400kB --loss 1e-3)
flow=(--congestion cubic --time 10 --json)
"$BYTECLOCK" keygen "$scratch/key" >/dev/null

goodput() { field .end.sum_received.bits_per_second "$scratch/$1"; }

echo "## The tunnel at MTU $mtu"
echo
echo "One iperf3 CUBIC flow for 10 s, start-up included, through \`link ${path[*]}\` (emulated)."
echo "Both iperf3 ends, both tunnel ends and the link share the machine. Target: 5 × the direct flow."
echo
header MTU Direct "Through \`tunnel\`" Ratio
linked_path "$mtu"
start_link "${path[@]}"
iperf direct 5201 "${flow[@]}"
wait $!

start_in "$server" serve "$BYTECLOCK" serve --key-file "$scratch/key" --allow-tunnel 127.0.0.1:5202 --metrics off
serve=$!
await serve listening
start_in "$client" tunnel "$BYTECLOCK" tunnel --key-file "$scratch/key" -L 5202:127.0.0.1:5202 10.77.0.2
tunnel=$!
await tunnel listening
iperf_server 5202
inside "$client" timeout 60 iperf3 --client 127.0.0.1 --port 5202 "${flow[@]}" >"$scratch/tunnelled"
stop $tunnel
stop $serve
stop_link
row "$mtu" "$(calc '%.1f Mb/s' "$(goodput direct) / 1e6")" "$(calc '%.0f Mb/s' "$(goodput tunnelled) / 1e6")" \
	"$(calc '%.1f ×' "$(goodput tunnelled) / $(goodput direct)")"
