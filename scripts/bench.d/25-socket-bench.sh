#!/usr/bin/env bash
# The encrypted transport on sockets, beside kernel TCP, TLS and plain UDP.
# shellcheck source=scripts/bench.d/lib-files.sh
. "$(dirname "$0")/lib-files.sh"

direct_path 1500
openssl req -x509 -newkey ed25519 -nodes -subj /CN=bench -keyout "$scratch/tls.key" -out "$scratch/tls.crt" 2>/dev/null
start_in "$server" iperf iperf3 --server --forceflush
await iperf listening
start_in "$server" tls socat -d -d -u -b 1048576 "OPENSSL-LISTEN:4433,fork,key=$scratch/tls.key,cert=$scratch/tls.crt,verify=0" OPEN:/dev/null
await tls listening

# A user with no rights cannot force large socket buffers, and needs copies that it can read.
chmod a+rx "$scratch"
install -m 755 "$BYTECLOCK" "$scratch/byteclock"
install -m 600 -o nobody "$BYTECLOCK_KEY_FILE" "$scratch/user.key"
unprivileged=(setpriv --reuid nobody --regid nogroup --clear-groups env BYTECLOCK_KEY_FILE="$scratch/user.key" "$scratch/byteclock")

# ours COMMAND... runs both ends with that command, and prints the goodput in Gb/s.
ours() {
	start_in "$server" serve "$@" serve --metrics off
	local pid=$!
	await serve listening
	inside "$client" "$@" bench $host -t 1 --json 2>/dev/null | field '.goodput_bps / 1e8 | round / 10'
	stop $pid
}

iperf_rate() { inside "$client" iperf3 --client $host --time 1 --json "$@" 2>/dev/null | field '.end.sum_received.bits_per_second / 1e8 | round / 10'; }

tls_rate() {
	local size=1000000000
	calc %.1f "$size * 8 / 1e9 / $(timed inside "$client" socat -u -b 1048576 OPEN:/dev/zero,readbytes=$size OPENSSL:$host:4433,verify=0)"
}

for _ in 1 2 3 4 5; do
	turn "\`bench\`, $(cipher)" ours "$BYTECLOCK"
	turn "The same, not as root" ours "${unprivileged[@]}"
	turn "With Go's AES-GCM, as in the static build" ours env BYTECLOCK_NO_VECTOR_AES=true "$BYTECLOCK"
	turn "Without GSO" ours env BYTECLOCK_NO_GSO=true "$BYTECLOCK"
	[ -z "${BASELINE:-}" ] || turn Baseline ours "$BASELINE"
	turn "TLS 1.3 on kernel TCP: socat, OpenSSL's AES-256-GCM" tls_rate
	turn "Kernel TCP, not encrypted: \`iperf3 --zerocopy\`" iperf_rate --zerocopy
	turn "UDP, not encrypted: \`iperf3 -u -b 0 -w 4M\`" iperf_rate --udp --bitrate 0 --length 1472 --window 4M
done

echo "## How fast is the encrypted transport on sockets?"
echo
echo "One flow over a veth at MTU 1500, for about 1 s. The median of five turns, and the range."
echo
header Sender "Goodput, Gb/s"
turns ''
