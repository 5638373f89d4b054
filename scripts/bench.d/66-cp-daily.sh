#!/usr/bin/env bash
# Small files and reruns on a veth, where the disk and the CPU set the pace, beside an rsync daemon.
# shellcheck source=scripts/bench.d/lib-files.sh
. "$(dirname "$0")/lib-files.sh"

small_files "$scratch/small" 20000 4000
small_files "$scratch/many" 200000 100
noise 2000000000 >"$scratch/large"
cp -a "$scratch/many" "$scratch/large" "$root/"
direct_path 1500
start_serve
start_rsyncd

# contest TITLE OURS THEIRS runs two shell commands in turn, five times. Each may use $run.
contest() {
	local ours=() theirs=() run
	for run in 1 2 3 4 5; do
		ours+=("$(race env run=$run sh -c "$2")")
		theirs+=("$(race env run=$run sh -c "$3")")
	done
	row "$1" "$(spread "${ours[@]}")" "$(spread "${theirs[@]}")" "$(calc '%.2f ×' "$(median "${theirs[@]}") / $(median "${ours[@]}")")"
}

echo "## What do small files and reruns cost?"
echo
echo "On a veth, with both trees in the page cache; the median of five, and the range. The rsync daemon"
echo "does not encrypt."
echo
header Copy "\`cp\`, seconds" "rsync, seconds" "\`cp\` is faster by"
contest "20,000 new files of 4 kB; rsync is followed by one \`sync\`" \
	"'$BYTECLOCK' cp -rq '$scratch/small/' $host:a\$run" "rsync -a '$scratch/small/' $host::root/b\$run && sync -f '$root'"
same "$scratch/small" "$root/a5"
contest "200,000 unchanged files, by \`--compare time\` and \`rsync -a\`" \
	"'$BYTECLOCK' cp -rq --compare time '$scratch/many' $host:" "rsync -a '$scratch/many' $host::root/"
contest "The same by content, and \`rsync -ac\`" \
	"'$BYTECLOCK' cp -rq '$scratch/many' $host:" "rsync -ac '$scratch/many' $host::root/"
contest "One unchanged file of 2 GB by content, and \`rsync -ac\`" \
	"'$BYTECLOCK' cp -q '$scratch/large' $host:" "rsync -ac '$scratch/large' $host::root/"
