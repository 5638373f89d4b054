#!/usr/bin/env bash
# kill -9 of either end at seeded moments, each followed by the same command.
# A killed process loses nothing in the page cache, so a disk would only add minutes.
export TMPDIR=${TMPDIR:-/dev/shm}
# shellcheck source=scripts/bench.d/lib-files.sh
. "$(dirname "$0")/lib-files.sh"

kills=${KILLS:-100} RANDOM=${SEED:-1}
tree=$root/tree
small_files "$tree" 1000 20000
noise 160000000 >"$tree/large"
size=$((1000 * 20000 + 160000000))
direct_path 9000
start_serve

# crossed prints the bytes that the veth has carried, headers and ACKs included.
crossed() { ip -n "$client" -j -s link show link0 | field '.[0].stats64 | .rx.bytes + .tx.bytes'; }

# Each kill falls within the time that a whole copy takes.
span=$(race "$BYTECLOCK" cp -rq "$tree" $host:copy)
done_kills=0 resumed=0 twice=()
while ((done_kills < kills)); do
	rm -rf "$root/copy"
	if ((done_kills % 2)); then
		copy=("$BYTECLOCK" cp -r --json "$tree" "$host:copy")
	else
		copy=("$BYTECLOCK" cp -r --json "$host:tree" "$root/copy")
	fi
	moment=$RANDOM before=$(crossed)
	start_in "$client" cp "${copy[@]}"
	pid=$!
	sleep "$(calc %.3f "$span * $moment / 32768")"
	if ((done_kills / 2 % 2)); then
		stop "$serve_pid" KILL
		sleep 0.05 # what the client sends meanwhile is lost too
		stop $pid INT
		start_serve
	else
		stop $pid KILL
	fi
	if [ "$(jq -r 'has("error")' "$scratch/cp")" = false ]; then
		continue # it had finished
	fi
	if [ -d "$root/copy" ] && { diff -rq "$tree" "$root/copy" || true; } | grep -v '^Only in'; then
		fail "half a file carries its name"
	fi
	inside "$client" "${copy[@]}" >"$scratch/again" || fail "the rerun failed"
	twice+=($(($(crossed) - before - size)))
	same "$tree" "$root/copy"
	resumed=$((resumed + $(field 'if .bytes_resumed + .bytes_skipped > 0 then 1 else 0 end' "$scratch/again")))
	done_kills=$((done_kills + 1))
done

echo "## What does a kill cost?"
echo
echo "A tree of one 160 MB file and 1,000 of 20 kB, on $(stat -fc %T "$root") and a veth. Uploads and downloads take turns, as do kills of"
echo "the client and the server. What is sent twice is all that crossed the veth in both runs, less the tree's"
echo "size, so it includes about 2 MB of headers."
echo
header Kills Intact "Reruns that kept earlier data" "Sent twice, median" "Sent twice, worst"
row "$kills" "$done_kills" "$resumed" "$(calc '%.1f MB' "$(median "${twice[@]}") / 1e6")" \
	"$(calc '%.1f MB' "$(printf '%s\n' "${twice[@]}" | sort -n | tail -1) / 1e6")"
