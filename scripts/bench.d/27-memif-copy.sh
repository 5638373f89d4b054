#!/usr/bin/env bash
# A large file between two DPDK processes, beside a local copy of it.
# shellcheck source=scripts/bench.d/lib-memif.sh
. "$(dirname "$0")/lib-memif.sh"

mkdir "$scratch/root"
head -c 1000000000 /dev/urandom >"$scratch/file"
local_copy() { cp --reflink=never "$scratch/file" "$scratch/root/local" && sync "$scratch/root/local"; }
theirs=$(timed local_copy)
rm "$scratch/root/local"

memif_server 9000 serve --key-file "$key" --metrics off --root "$scratch/root"
memif_client 9000 cp "$scratch/file" 10.77.0.2: --key-file "$key"
cmp -s "$scratch/file" "$scratch/root/file" || fail "the copy differs from the original"
ours=$(field .seconds "$scratch/client")

echo "## A 1 GB file over memif"
echo
echo "Two processes joined by net_memif, a virtual port, at MTU 9000 with one core each. Both copies wait for the disk, and \`cmp\` found byteclock's intact."
echo
header Copy Seconds "Goodput, Gb/s"
row "\`byteclock cp\`" "$(calc %.2f "$ours")" "$(calc %.1f "8 / $ours")"
row "Local \`cp\` and \`sync\`" "$(calc %.2f "$theirs")" "$(calc %.1f "8 / $theirs")"
