#!/bin/bash
# probe --locate across four kernel routers, with each link shaped in turn.
# shellcheck source=scripts/bench.d/lib.sh
. "$(dirname "$0")/lib.sh"

links=5
hosts=()
for ((i = 0; i <= links; i++)); do
	host=''
	namespace host
	hosts+=("$host")
	inside "$host" sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'
done
for ((hop = 1; hop <= links; hop++)); do
	veth "link$hop" 1500 "${hosts[hop - 1]}" "${hosts[hop]}" "10.77.$hop.1/24" "10.77.$hop.2/24"
	ip -n "${hosts[hop - 1]}" route add default via "10.77.$hop.2"
	((hop == 1)) || ip -n "${hosts[hop]}" route add 10.77.1.0/24 via "10.77.$hop.1"
done
start_in "${hosts[links]}" serve "$BYTECLOCK" serve --open --metrics off
await serve listening

echo "## Does \`--locate\` find the narrow hop?"
echo
echo "Four kernel routers in namespaces, with one of the five links shaped to 100 Mb/s by tbf."
echo "Command: \`byteclock probe --locate\`."
echo
header "Shaped hop" "Hop named" "Capacity, Mb/s wire" "Seconds" "MB sent"
for ((hop = 1; hop <= links; hop++)); do
	shape "${hosts[hop - 1]}" "link$hop" 100mbit
	inside "${hosts[0]}" "$BYTECLOCK" probe --locate --json "10.77.$links.2" >"$scratch/probe"
	row "$hop" "$(field '.narrow_hop // "none"' "$scratch/probe")" "$(calc %.1f "$(field .capacity_bps "$scratch/probe") / 1e6")" \
		"$(calc %.2f "$(field .seconds "$scratch/probe")")" "$(calc %.1f "$(field .bytes_sent "$scratch/probe") / 1e6")"
	inside "${hosts[hop - 1]}" tc qdisc delete dev "link$hop" root
done
