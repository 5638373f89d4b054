#!/usr/bin/env bash
# Many small files across a long, lossy path, beside an rsync daemon.
# shellcheck source=scripts/bench.d/lib-files.sh
. "$(dirname "$0")/lib-files.sh"

small_files "$scratch/tree" 20000 4000
linked_path 1500
start_link --rate 1G --rtt 30ms --buffer 4MB --loss 1e-3 --seed 1
start_serve
start_rsyncd
congestion bbr

echo "## And 20,000 files of 4 kB?"
echo
echo "The same path, to a disk. One run each. Only with \`--fsync\` does rsync wait for the disk, as \`cp\` does."
echo
header Program Seconds
measure() {
	local seconds
	seconds=$(race "${@:3}")
	same "$scratch/tree" "$root/$2"
	row "$1" "$(calc %.1f "$seconds")"
}
measure "\`byteclock cp\`" a "$BYTECLOCK" cp -rq "$scratch/tree" $host:a
measure "rsync daemon" b rsync -a "$scratch/tree/" $host::root/b
measure "rsync daemon, \`--fsync\`" c rsync -a --fsync "$scratch/tree/" $host::root/c
