#!/usr/bin/env bash
# One large file from memory to memory on a veth, beside bench and scp.
# shellcheck source=scripts/bench.d/lib-files.sh
. "$(dirname "$0")/lib-files.sh"

in_memory
RUNS=${RUNS:-5} size=${SIZE:-1000000000} big=$memory/big
noise "$size" >"$big"
direct_path "${MTU:-1500}"
start_serve
start_sshd
read -ra ssh_words <<<"$ssh"

# copy COMMAND... prints its goodput in Gb/s.
copy() {
	local seconds
	seconds=$(race "$@")
	cmp "$big" "$root/big" || fail "the copy differs"
	rm "$root/big"
	calc %.2f "$size * 8 / $seconds / 1e9"
}

# uncoupled does a copy's work but for its digests, with no data passing between the two programs.
uncoupled() {
	dd if="$big" of="$root/big" bs=1M status=none &
	inside "$client" "$BYTECLOCK" bench -n "$size" $host
	wait $!
}

bench=() bound=() cp=() striped=() scp=()
for _ in $(seq "$RUNS"); do
	bench+=("$(calc %.2f "$size * 8 / $(race "$BYTECLOCK" bench -n "$size" $host) / 1e9")")
	bound+=("$(calc %.2f "$size * 8 / $(timed uncoupled) / 1e9")")
	rm "$root/big"
	cp+=("$(copy "$BYTECLOCK" cp -q "$big" $host:big)")
	striped+=("$(copy "$BYTECLOCK" cp -q --parallel 2 "$big" $host:big)")
	scp+=("$(copy scp -q "${ssh_words[@]:1}" -c aes128-gcm@openssh.com -O "$big" "$host:$root/big")")
done

echo "## How fast is one large file?"
echo
echo "$((size / 1000000)) MB from tmpfs to tmpfs at MTU ${MTU:-1500}, from each command's start to its end. Both ends share"
echo "the machine. The programs take turns: the median of $RUNS, and the range."
echo
header Program "Goodput, Gb/s" "Of \`bench\`"
result() { row "$1" "$(spread "${@:2}")" "$(calc '%.2f ×' "$(median "${@:2}") / $(median "${bench[@]}")")"; }
result "\`bench\`, which touches no file" "${bench[@]}"
result "The same while \`dd\` copies the file locally: the bound for these cores" "${bound[@]}"
result "\`cp\`" "${cp[@]}"
result "\`cp --parallel 2\`" "${striped[@]}"
result "\`scp -O\` with AES-128-GCM" "${scp[@]}"
