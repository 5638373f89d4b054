# shellcheck shell=bash
# Helpers for the generator's benchmarks.
# shellcheck source=scripts/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

eal='--no-pci --no-huge -m 512 --no-shconf --no-telemetry'

# over_memif MTU ARGUMENT... runs gen into a sink, one core each, and leaves their
# results in $scratch/gen and $scratch/sink. $zero_copy, yes or no, is gen's mode.
over_memif() {
	local device="net_memif0,socket=$scratch/memif"
	[ "$1" -le 1500 ] || device+=,bsize=16384
	start sink taskset -c 0 "$BYTECLOCK" sink --json --io dpdk --lcores 0 --mtu "$1" --ip 10.77.0.2/24 --eal "$eal -l 0 --vdev $device,role=server"
	local sink=$!
	await sink Listening
	taskset -c 1 "$BYTECLOCK" gen --json --io dpdk --lcores 0 --mtu "$1" --ip 10.77.0.1/24 --eal "$eal -l 1 --vdev $device,role=client,zero-copy=${zero_copy:-no}" \
		--to 10.77.0.2 "${@:2}" >"$scratch/gen" 2>"$scratch/gen.err" || fail "$(cat "$scratch/gen.err")"
	stop "$sink"
}

# testpmd_rate SIZE BURST sets $theirs to the frames that testpmd moved over the same
# kind of port in a whole second. Its main thread only prints, so it shares the core.
theirs=''
testpmd_rate() {
	local device="net_memif0,socket=$scratch/testpmd$((testpmd_runs += 1))" options pids=() end log core role mode
	[ "$1" -le 1518 ] || device+=,bsize=16384
	# testpmd ignores a size above that of the buffers named before it.
	options="--mbuf-size $(($1 > 1518 ? 9344 : 2176)) --txpkts $(($1 - 4)) --burst $2 --mbcache $((2 * $2 > 250 ? 2 * $2 : 250)) --total-num-mbufs 8192 --stats-period 1"
	for end in "rx 0 server rxonly" "tx 1 client txonly"; do
		read -r log core role mode <<<"$end"
		# shellcheck disable=SC2086 # several words each
		start "$log" stdbuf -oL dpdk-testpmd $eal --lcores "0@$core,1@$core" --vdev "$device,role=$role" -- --forward-mode "$mode" $options
		pids=($! "${pids[@]}")
		await "$log" Rx-pps
	done
	# A memif loses nothing, so the sender's count is the receiver's. Its first report is empty.
	for _ in {1..30}; do
		sleep 0.2
		theirs=$(awk -v size="$1" '/Tx-pps/ && $2 > 0 && $4 / $2 / 8 > size - 5 { print $2; exit }' "$scratch/tx")
		[ -z "$theirs" ] || break
	done
	for end in "${pids[@]}"; do stop "$end" KILL; done
	[ -n "$theirs" ] || fail "testpmd sent no $1-byte frames: $(tail -n 5 "$scratch/rx.err" "$scratch/tx.err")"
}
testpmd_runs=0

# gap_errors FROM TO MEGABITS COMMAND... runs a sender of 1518-byte frames in one
# namespace and captures on the other's link0. It sets $p50 and $p99, the error
# of the gaps in microseconds, and $cpu, the sender's percentage of a core.
p50='' p99='' cpu=''
gap_errors() {
	local TIMEFORMAT=%P
	start_in "$2" dump taskset -c 0 tcpdump -i link0 -n -s 64 -B 32768 --time-stamp-precision nano -w -
	local dump=$!
	await dump listening
	cpu=$({ time inside "$1" "${@:4}" >"$scratch/sender" 2>"$scratch/errors"; } 2>&1) || fail "$(cat "$scratch/errors")"
	cpu=${cpu%.*}
	stop "$dump" INT
	tcpdump -r - -n -ttt --time-stamp-precision nano 'udp and greater 1500' <"$scratch/dump" 2>/dev/null |
		awk -v want="$(calc %.4f "1538 * 8 / $3")" 'NR > 1 { split($1, t, ":"); e = t[3] * 1e6 - want; print e < 0 ? -e : e }' |
		sort -g >"$scratch/gaps"
	[ -s "$scratch/gaps" ] || fail "nothing arrived from $4"
	# shellcheck disable=SC2034 # for the caller
	read -r p50 p99 < <(awk '{ e[NR] = $1 } END { printf "%.2f %.1f\n", e[int(NR / 2)], e[int(NR * 0.99)] }' "$scratch/gaps")
}

# iperf_gaps FROM TO MEGABITS is gap_errors for iperf3, whose rate counts only payload.
# It keeps the pacing timer that gives the least median, and sets $timer to its microseconds.
timer=''
iperf_gaps() {
	for timer in 1 10 100; do
		gap_errors "$@" iperf3 -c 10.77.0.2 -u -l 1472 -t 2 -b "$(calc %.0f "$3 * 1e6 * 1472 / 1538")" --pacing-timer $timer
		echo "$p50 $p99 $cpu $timer"
	done >"$scratch/timers"
	read -r p50 p99 cpu timer < <(sort -g "$scratch/timers")
}
