#!/usr/bin/env bash
# A hundred clients at once, and then none.
# shellcheck source=scripts/bench.d/lib-files.sh
. "$(dirname "$0")/lib-files.sh"

clients=100 size=3000000
noise $size >"$scratch/data"
direct_path 9000

# crowd TITLE has every client upload its own copy.
crowd() {
	local i from seconds
	start_serve
	from=$EPOCHREALTIME
	# One shell forks them all, so that they overlap. A failure shows in cmp below.
	inside "$client" bash -c "for ((i = 0; i < $clients; i++)); do
		timeout 120 '$BYTECLOCK' cp --json '$scratch/data' $host:\$i >'$scratch/cp'\$i &
	done; wait"
	seconds=$(calc %.2f "$EPOCHREALTIME - $from")
	for ((i = 0; i < clients; i++)); do
		cmp "$scratch/data" "$root/$i" >&2
		cat "$scratch/cp$i"
	done | field .goodput_bps >"$scratch/rates"
	rm "$root"/*
	row "$1" $clients "$(calc '%.0f Mb/s' "$clients * $size * 8 / $seconds / 1e6")" \
		"$(calc '%.1f Mb/s' "$(jq -s min "$scratch/rates") / 1e6")" "$(calc '%.1f Mb/s' "$(jq -s max "$scratch/rates") / 1e6")" \
		"$(calc %.3f "$(jq -s 'add * add / length / (map(. * .) | add)' "$scratch/rates")")" "$(peak_memory "$serve_pid") MB"
}

echo "## Does a server treat a hundred clients alike?"
echo
echo "Each uploads 3 MB over one veth; all of them share the machine with the server. Jain's index is 1 for equal goodputs."
echo
header Limit Intact "Total goodput" Slowest Fastest "Jain's index" "Server's peak memory"
crowd "The CPU, mostly in starting the clients"
before=$(cpu_nanos "$serve_pid")
sleep 2
echo
echo "Idle afterwards, the server used $(calc %.3f%% "($(cpu_nanos "$serve_pid") - $before) / 2e7") of a core."
