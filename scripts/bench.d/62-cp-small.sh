#!/usr/bin/env bash
# Many small files across a long, lossy path, beside an rsync daemon.
# shellcheck source=scripts/bench.d/lib-files.sh
. "$(dirname "$0")/lib-files.sh"

small_files "$scratch/tree" 20000 4000
linked_path 9000
start_link --rate 1G --rtt 30ms --buffer 4MB --loss 1e-3 --seed 1
start_serve
start_rsyncd
congestion bbr

echo "## 20,000 files of 4 kB"
echo
echo "On the same emulated path, with rsync on BBR. The target is rsync's speed with \`--fsync\`,"
echo "which is when it too has the files on disk."
echo
header Program Seconds "Files a second" "\`cp\` is faster by"
ours=''
measure() {
	local seconds
	seconds=$(race "${@:3}")
	same "$scratch/tree" "$root/$2"
	: "${ours:=$seconds}"
	row "$1" "$seconds" "$(calc %.0f "20000 / $seconds")" "$(calc '%.2f ×' "$seconds / $ours")"
}
measure "\`byteclock cp\`" a "$BYTECLOCK" cp -rq "$scratch/tree" $host:a
measure "rsync daemon" b rsync -a "$scratch/tree/" $host::root/b
measure "rsync daemon, \`--fsync\`" c rsync -a --fsync "$scratch/tree/" $host::root/c
