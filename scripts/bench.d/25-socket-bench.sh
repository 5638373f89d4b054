#!/usr/bin/env bash
# The encrypted transport on sockets, beside iperf3's plain UDP.
# shellcheck source=scripts/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

a='' b=''
namespace a b
veth link0 1500 "$a" "$b" 10.77.0.1/24 10.77.0.2/24
"$BYTECLOCK" keygen "$scratch/key" >/dev/null
start_in "$b" iperf iperf3 -s --forceflush
start_in "$b" serve "$BYTECLOCK" serve --key-file "$scratch/key"
await iperf listening
await serve istening

ours=() unbatched=() theirs=()
bench() { inside "$a" env "$@" "$BYTECLOCK" bench 10.77.0.2 --key-file "$scratch/key" -t 2 --json | field .goodput_bps; }
for _ in 1 2 3; do
	ours+=("$(bench)")
	theirs+=("$(inside "$a" iperf3 -c 10.77.0.2 -u -b 0 -l 1472 -w 4M -t 2 -J 2>/dev/null | field .end.sum_received.bits_per_second)")
done
unbatched=("$(bench BYTECLOCK_NO_GSO=true)")

echo "## Encrypted bench on sockets"
echo
echo "Over a veth at MTU 1500; the median of three runs of 2 s. Target: 3 times iperf3's UDP."
echo
header Sender "Goodput received" "Times iperf3"
result() {
	local rate
	rate=$(median "${@:2}")
	row "$1" "$(calc %.2f "$rate / 1e9") Gb/s" "$(calc %.2f "$rate / $(median "${theirs[@]}")")"
}
result "\`iperf3 -u -b 0\`, not encrypted" "${theirs[@]}"
result "\`byteclock bench\`" "${ours[@]}"
result "The same without GSO, one run" "${unbatched[@]}"
