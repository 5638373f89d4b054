#!/usr/bin/env bash
# Gaps counted in bytes, from a capture of all that the port sends.
# shellcheck source=scripts/bench.d/lib-gen.sh
. "$(dirname "$0")/lib-gen.sh"

# places ARGUMENT... runs gen on a 10G clock and prints, for each real frame, its
# source and the wire bytes that went before it.
places() {
	rm -f "$scratch/wire"
	mkfifo "$scratch/wire"
	"$BYTECLOCK" gen --io dpdk --lcores 0 --mtu 9000 --link-rate 10G --pacing filler --eal "$eal --vdev net_pcap0,tx_pcap=$scratch/wire" \
		--to 10.77.0.2 --dst-mac 02:00:00:00:00:02 --catch-up all --no-summary --json "$@" >"$scratch/gen" 2>"$scratch/gen.err" &
	tcpdump -r "$scratch/wire" -n -e -q -t 2>/dev/null |
		awk '$4 == "IPv4," { printf "%s %.0f\n", $7, bytes } match($0, /length [0-9]+/) { bytes += substr($0, RSTART + 7, RLENGTH - 7) + 24 }'
	wait $! || fail "$(cat "$scratch/gen.err")"
}

echo "## How exact are its gaps, in bytes?"
echo
echo "From a net_pcap capture of every frame on a 10G byte clock, fillers included."
echo
header Frame Rate Packets "Ideal gap, bytes" "Worst gap error, bytes" "Drift at the last packet, bytes"
for case in "128 3.3 1000000" "1518 0.9 20000" "9018 7.3 20000" "1518 9.7 100000"; do
	read -r size rate count <<<"$case"
	places --size "$size" --rate "${rate}G" --count "$count" >"$scratch/places"
	awk -v size="$size" -v rate="$rate" '
		BEGIN { ideal = (size + 20) * 10 / rate }
		NR == 1 { first = $2 }
		NR > 1 { e = $2 - last - ideal; if (e < 0) e = -e; if (e > worst) worst = e }
		{ last = $2 }
		END {
			printf "| %d B | %s Gb/s | %d | %.2f | %.2f%s | %.2f |\n", size, rate, NR, ideal, worst,
				ideal - size - 20 < 84 ? " (no filler fits)" : "", last - first - (NR - 1) * ideal
		}' "$scratch/places"
done

for flow in {0..127}; do
	printf '[[flow]]\nrate = "%dk"\nsize = %d\nfrom_port = %d\n' $((20000 + 500 * flow)) $((500 + 8 * flow)) $((30000 + flow))
done >"$scratch/flows.toml"
places --flows "$scratch/flows.toml" --count 400000 >"$scratch/places"
echo
awk '
	{ split($1, part, "."); flow = part[5] - 30000; if (!count[flow]++) first[flow] = $2; last[flow] = $2 }
	END {
		for (flow in count) {
			e = (count[flow] - 1) * (520 + 8 * flow) / (last[flow] - first[flow]) * 1e7 / (20000 + 500 * flow) - 1
			if (e < 0) e = -e
			if (e > worst) worst = e
			flows++
		}
		printf "Of %d flows of different rates and sizes on that clock, the worst is %.4f%% from its rate.\n", flows, 100 * worst
	}' "$scratch/places"
