# shellcheck shell=bash
# Helpers for the benchmark parts. A part is scripts/bench.d/NN-topic.sh: it
# starts with
#
#   # shellcheck source=scripts/bench.d/lib.sh
#   . "$(dirname "$0")/lib.sh"
#
# and prints Markdown, from a "## Heading" down, on standard output. It runs in
# the top folder of the source tree. $BYTECLOCK is the DPDK build and $scratch
# an empty folder. Processes, namespaces and $scratch are removed at the end.

set -euo pipefail
export LC_ALL=C
cd "$(dirname "${BASH_SOURCE[0]}")/../.."
export BYTECLOCK=${BYTECLOCK:-$PWD/bin/byteclock}
scratch=$(mktemp -d -t byteclock-bench.XXXXXX)
started=()
namespaces=()

cleanup() {
	local pid name
	for pid in "${started[@]}"; do
		stop "$pid" KILL
	done
	for name in "${namespaces[@]}"; do
		# Whatever is left inside was forked by something that we started.
		ip netns pids "$name" | xargs -r kill -KILL 2>/dev/null || true
		ip netns delete "$name"
	done
	rm -rf "$scratch"
}
trap cleanup EXIT
trap 'exit 130' INT TERM

fail() {
	echo "${0##*/}: $*" >&2
	exit 1
}

# start LOG COMMAND... runs a program in the background, with its standard
# output in $scratch/LOG and its errors in $scratch/LOG.err. $! is its pid.
start() {
	local log=$scratch/$1
	shift
	: >"$log" 2>"$log.err"
	"$@" >"$log" 2>"$log.err" &
	started+=($!)
}

# start_in NAMESPACE LOG COMMAND... is start inside a namespace.
start_in() { start "$2" ip netns exec "$1" "${@:3}"; }

# inside NAMESPACE COMMAND... runs a program there, in the foreground.
inside() { ip netns exec "$@"; }

# await LOG TEXT waits up to ten seconds for a started program to print TEXT.
await() {
	for _ in {1..500}; do
		grep -qF -- "$2" "$scratch/$1" "$scratch/$1.err" && return
		sleep 0.02
	done
	fail "$1 never printed '$2': $(cat "$scratch/$1" "$scratch/$1.err")"
}

# stop PID [SIGNAL] ends a started program and waits for it.
stop() {
	if jobs -rp | grep -x "$1" >/dev/null; then
		kill "-${2:-TERM}" "$1" 2>/dev/null || true
	fi
	wait "$1" 2>/dev/null || true
}

# namespace VARIABLE... makes a namespace for each, and stores its name there.
# Declare them first (a='' b=''), so that shellcheck knows.
namespace() {
	local variable
	for variable; do
		printf -v "$variable" 'byteclock-bench-%d-%d' $$ ${#namespaces[@]}
		ip netns add "${!variable}" || fail "network namespaces take root"
		namespaces+=("${!variable}")
		ip -n "${!variable}" link set lo up
	done
}

# veth NAME MTU A B [CIDR_A CIDR_B] joins two namespaces. Both ends are called
# NAME. An empty CIDR leaves that end without an address.
veth() {
	ip -n "$3" link add "$1" mtu "$2" type veth peer name "$1" mtu "$2" netns "$4"
	[ -z "${5:-}" ] || ip -n "$3" address add "$5" dev "$1"
	[ -z "${6:-}" ] || ip -n "$4" address add "$6" dev "$1"
	ip -n "$3" link set "$1" up
	ip -n "$4" link set "$1" up
}

# routed_path MTU makes $client (10.77.0.1), link0, $router, link1, $server (10.77.1.2).
client='' router='' server=''
routed_path() {
	namespace client router server
	veth link0 "$1" "$client" "$router" 10.77.0.1/24 10.77.0.2/24
	veth link1 "$1" "$router" "$server" 10.77.1.1/24 10.77.1.2/24
	ip -n "$client" route add default via 10.77.0.2
	ip -n "$server" route add default via 10.77.1.1
	inside "$router" sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'
}

# shape NAMESPACE INTERFACE RATE [LIMIT] holds an MTU-1500 interface to a wire
# rate in tc's spelling, such as 100mbit, with a queue of LIMIT bytes.
shape() {
	inside "$1" tc qdisc replace dev "$2" root stab overhead 24 tbf rate "$3" burst 3228 limit "${4:-500000}"
}

# no_offloads NAMESPACE INTERFACE makes it carry whole frames with their checksums.
no_offloads() { inside "$1" ethtool -K "$2" tx off tso off gso off gro off >/dev/null; }

# field FILTER [FILE] prints one value from JSON, as in "field .goodput_bps".
# A value that is absent is an error.
field() { jq -r "($1) | if . == null then error(\"no value\") else . end" "${@:2}"; }

# calc FORMAT EXPRESSION prints arithmetic, as in: calc %.2f "$bps / 1e9".
calc() { awk "BEGIN { printf \"$1\n\", ($2) }"; }

# median NUMBER... prints the middle one.
median() { printf '%s\n' "$@" | sort -g | sed -n "$((($# + 1) / 2))p"; }

# spread NUMBER... prints their median and range.
spread() {
	[ $# -gt 1 ] || { echo "$1" && return; }
	echo "$(median "$@") ($(printf '%s\n' "$@" | sort -g | sed -n '1p;$p' | paste -sd-))"
}

# turn LABEL COMMAND... files the number that a command prints under LABEL and $column.
# Peers take turns within one loop, so that a slow minute of the machine slows them all.
declare -A filed=()
labels=() column=''
turn() {
	[ -n "${filed[$1]:-}" ] || labels+=("$1")
	"${@:2}" >"$scratch/turn"
	filed[$1]=seen
	filed[$1@$column]+=" $(<"$scratch/turn")"
}

# turns COLUMN... prints a row for each label, with the spread in each column.
turns() {
	local label name cells figures
	for label in "${labels[@]}"; do
		cells=()
		for name; do
			read -ra figures <<<"${filed[$label@$name]}"
			cells+=("$(spread "${figures[@]}")")
		done
		row "$label" "${cells[@]}"
	done
}

# cipher says whose AES-GCM $BYTECLOCK uses here.
cipher() { "$BYTECLOCK" doctor --json | field '.checks[] | select(.name == "cipher").detail | split(";")[0]'; }

# cpu_nanos PID prints the time that a process's threads have run.
cpu_nanos() { awk '{ sum += $1 } END { printf "%.0f\n", sum }' "/proc/$1"/task/*/schedstat; }

# timed COMMAND... prints the seconds that a command took, and drops its output.
timed() {
	local from=$EPOCHREALTIME
	"$@" >/dev/null || fail "$1 failed"
	calc %.3f "$EPOCHREALTIME - $from"
}

# header COLUMN... and row CELL... print a Markdown table.
row() {
	printf '| %s ' "$@"
	echo '|'
}

header() {
	row "$@"
	printf '|---%.0s' "$@"
	echo '|'
}
