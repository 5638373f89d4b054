#!/usr/bin/env bash
# cp --parallel through a shaper that caps each flow.
# shellcheck source=scripts/bench.d/lib-files.sh
. "$(dirname "$0")/lib-files.sh"

in_memory
routed_path 1500
host=10.77.1.2
start_serve

# The client gets sixteen ports, and each of those a class of its own in both directions.
inside "$client" sh -c 'echo 40000 40015 >/proc/sys/net/ipv4/ip_local_port_range'
for way in 'link1 sport' 'link0 dport'; do
	read -r link end <<<"$way"
	{
		echo "qdisc add dev $link root handle 1: stab overhead 24 htb"
		for i in {1..16}; do
			echo "class add dev $link parent 1: classid 1:$i htb rate 100mbit burst 15000 cburst 15000 quantum 1600"
			echo "qdisc add dev $link parent 1:$i bfifo limit 500000"
			echo "filter add dev $link parent 1: protocol ip prio 1 u32 match ip $end $((39999 + i)) 0xffff flowid 1:$i"
		done
	} | inside "$router" tc -batch -
done

# goodput SOURCE DEST COPY prints Mb/s, from the command's start to its end.
goodput() {
	local seconds
	seconds=$(race "$BYTECLOCK" cp -qr --parallel "$n" "$1" "$2")
	same "$root/set" "$3"
	calc %.0f "$(du -sb "$3" | cut -f1) * 8 / $seconds / 1e6"
	rm -r "$3"
}

echo "## What does \`cp --parallel\` gain where each flow is capped?"
echo
echo "A router's HTB shaper holds each UDP flow to 100 Mb/s on the wire. Goodput in Mb/s for 20 MB a session,"
echo "start-up included: the median of ${RUNS:=3}, and the range."
echo
header Sessions "One file, up" "One file, down" "Files of 100 kB, up"
for n in 1 4 8; do
	up=() down=() tree=()
	noise $((n * 20000000)) >"$root/set"
	for _ in $(seq "$RUNS"); do
		up+=("$(goodput "$root/set" $host:copy "$root/copy")")
		down+=("$(goodput $host:set "$memory/copy" "$memory/copy")")
	done
	mv "$root/set" "$memory/whole"
	mkdir "$root/set"
	split -b 100000 -a 4 "$memory/whole" "$root/set/"
	for _ in $(seq "$RUNS"); do
		tree+=("$(goodput "$root/set" $host:copy "$root/copy")")
	done
	rm -r "$root/set"
	row "$n" "$(spread "${up[@]}")" "$(spread "${down[@]}")" "$(spread "${tree[@]}")"
done
