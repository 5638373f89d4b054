#!/usr/bin/env bash
# The CPU that a transfer takes when the path or a cap is its limit, beside kernel TCP.
# shellcheck source=scripts/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

seconds=3 host=10.77.1.2
routed_path 1500
export BYTECLOCK_KEY_FILE=$scratch/key
"$BYTECLOCK" keygen "$BYTECLOCK_KEY_FILE" >/dev/null
start_in "$server" serve "$BYTECLOCK" serve --metrics off
serve_pid=$!
start_in "$server" iperf iperf3 --server --forceflush
iperf_pid=$!
await serve listening
await iperf listening

# cores SERVER_PID CLIENT_COMMAND... prints the cores that both used.
cores() {
	local TIMEFORMAT='%U + %S' before own
	before=$(cpu_nanos "$1")
	own=$({ time inside "$client" "${@:2}" >/dev/null 2>&1; } 2>&1) || fail "$2 failed"
	calc %.2f "($own + ($(cpu_nanos "$1") - $before) / 1e9) / $seconds"
}

echo "## How much CPU does a slower transfer take?"
echo
echo "Cores used by both programs together, across a kernel router at MTU 1500, for $seconds s with start-up. The median of five turns, and the range."
echo "TCP does not encrypt, and the kernel's share of its work is mostly not charged to iperf3."
echo
header Limit "\`bench\`" "iperf3 on BBR"
# compare LABEL OUR_FLAG THEIR_FLAG
compare() {
	local ours=() theirs=()
	for _ in 1 2 3 4 5; do
		ours+=("$(cores $serve_pid "$BYTECLOCK" bench $host -t $seconds ${2:+"$2"})")
		theirs+=("$(cores $iperf_pid iperf3 --client $host --time $seconds --congestion bbr ${3:+"$3"})")
	done
	row "$1" "$(spread "${ours[@]}")" "$(spread "${theirs[@]}")"
}
compare "A cap of 100 Mb/s" --max-rate=100M --fq-rate=100M
compare "A cap of 1 Gb/s" --max-rate=1G --fq-rate=1G
shape "$router" link1 100mbit
compare "A shaper at 100 Mb/s"
