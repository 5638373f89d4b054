#!/usr/bin/env bash
# How time and memory grow with the number of files, and with a sparse file's size.
# shellcheck source=scripts/bench.d/lib-files.sh
. "$(dirname "$0")/lib-files.sh"

# TREE names a folder that an earlier run filled, which saves making it.
tree=${TREE:-$scratch/tree}
[ -d "$tree" ] || small_files "$tree" 200000 100
direct_path 1500

# measure TITLE COUNT UNIT SOURCE... copies to a fresh server, and watches both ends' memory.
measure() {
	local pid held=0 now
	start_serve
	sync -f "$root"
	start_in "$client" cp "$BYTECLOCK" cp -r --json "${@:4}" "$host:$2/"
	pid=$!
	while now=$(peak_memory $pid 2>/dev/null) && [ -n "$now" ]; do
		held=$now
		sleep 0.02
	done
	wait $pid || fail "$(cat "$scratch/cp.err")"
	local seconds
	seconds=$(field .seconds "$scratch/cp")
	row "$1" "$(calc %.2f "$seconds")" "$(calc '%.1f' "$seconds * 1e6 / $2") $3" "$held MB" "$(peak_memory "$serve_pid") MB"
	stop "$serve_pid"
}

# sparse GB makes a file with 1 MiB of data in each 100.
sparse() {
	local at
	noise 1048576 >"$scratch/island"
	for ((at = 0; at < $1 * 950; at += 100)); do
		dd if="$scratch/island" of="$scratch/sparse$1" bs=1M seek=$at conv=notrunc status=none
	done
	truncate -s "$1GB" "$scratch/sparse$1"
}

echo "## Do time and memory grow with the tree?"
echo
echo "On a veth, one run each. The small files hold 100 bytes; the sparse ones are 1% data."
echo
header Copy Seconds Cost "Client's peak memory" "Server's peak memory"
for size in 5 20; do
	sparse $size
	measure "$size GB sparse" $((size * 1000)) "ms a GB" "$scratch/sparse$size"
	[ "$(du -k "$root/${size}000/sparse$size" | cut -f1)" -lt $((size * 20000)) ] || fail "the holes were filled"
done
measure "50,000 files" 50000 "µs a file" "$tree"/{0..49}
measure "200,000 files" 200000 "µs a file" "$tree/"
[ "$(field .files "$scratch/cp")" = 200000 ] || fail "files are missing"
same "$tree" "$root/200000"
