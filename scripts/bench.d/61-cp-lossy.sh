#!/usr/bin/env bash
# One file across a long, lossy path, beside an rsync daemon and scp.
# shellcheck source=scripts/bench.d/lib-files.sh
. "$(dirname "$0")/lib-files.sh"

path=(--rate 1G --rtt 30ms --buffer 4MB --loss 1e-3)
in_memory
big=$memory/big
noise 500000000 >"$big"
linked_path 1500
start_link "${path[@]}" --seed 1
start_serve
start_rsyncd
start_sshd
congestion bbr
read -ra ssh_words <<<"$ssh"
over_ssh=("$BYTECLOCK" cp -q --ssh-command "$ssh" --ssh-program "$BYTECLOCK" "$big" "$host:$root")

copy() {
	calc %.1f "$(race "$@")"
	cmp "$big" "$root/big" >&2 || fail "the copy differs"
	rm "$root/big"
}

for _ in 1 2 3; do
	turn "\`cp\`" copy "$BYTECLOCK" cp -q "$big" $host:
	turn "\`cp --ssh\`" copy "${over_ssh[@]}"
	turn "rsync daemon, not encrypted" copy rsync -a "$big" $host::root
	turn "scp, AES-128-GCM, 256 requests in flight" copy scp -q "${ssh_words[@]:1}" -c aes128-gcm@openssh.com -X nrequests=256 "$big" "$host:$root"
done
ip -n "$server" rule add ipproto udp blackhole
turn "\`cp --ssh\` with UDP blocked, once" copy "${over_ssh[@]}"

echo "## How long does a file take on a lossy path?"
echo
echo "500 MB between tmpfs folders, through \`link ${path[*]}\` (emulated) at MTU 1500, start-up included."
echo "TCP uses BBR and 64 MB buffers. The median of three turns, and the range."
echo
header Program Seconds
turns ''
