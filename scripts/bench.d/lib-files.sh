# shellcheck shell=bash disable=SC2034 # the parts read these variables
# Servers for the file benchmarks: byteclock, an rsync daemon and sshd, all in
# $server at 10.77.0.2, all storing into $root, with keys made for this run.
# shellcheck source=scripts/bench.d/lib-link.sh
. "$(dirname "${BASH_SOURCE[0]}")/lib-link.sh"

host=10.77.0.2 root=$scratch/root serve_pid=''
mkdir "$root"
export BYTECLOCK_KEY_FILE=$scratch/key
"$BYTECLOCK" keygen "$BYTECLOCK_KEY_FILE" >/dev/null

# direct_path MTU joins $client and $server by one veth.
direct_path() {
	namespace client server
	veth link0 "$1" "$client" "$server" 10.77.0.1/24 $host/24
	tune_tcp "$client"
	tune_tcp "$server"
}

# start_serve sets $serve_pid.
start_serve() {
	start_in "$server" serve "$BYTECLOCK" serve --root "$root" --metrics off
	serve_pid=$!
	await serve listening
}

# start_rsyncd serves $root as $host::root.
start_rsyncd() {
	printf '%s\n' 'use chroot = no' 'reverse lookup = no' "log file = $scratch/rsyncd.err" \
		'[root]' "path = $root" 'read only = no' 'uid = 0' 'gid = 0' >"$scratch/rsyncd.conf"
	start_in "$server" rsyncd rsync --daemon --no-detach --address $host --config "$scratch/rsyncd.conf" </dev/null
	await rsyncd listening
}

# start_sshd sets $ssh to a command that reaches it.
ssh=''
start_sshd() {
	ssh-keygen -q -t ed25519 -N '' -f "$scratch/host"
	ssh-keygen -q -t ed25519 -N '' -f "$scratch/user"
	echo "$host $(cat "$scratch/host.pub")" >"$scratch/known"
	mkdir -p /run/sshd
	start_in "$server" sshd "$(PATH=$PATH:/usr/sbin command -v sshd)" -D -e -f /dev/null -h "$scratch/host" \
		-o ListenAddress=$host -o AuthorizedKeysFile="$scratch/user.pub" -o StrictModes=no -o PidFile=none \
		-o PasswordAuthentication=no -o KbdInteractiveAuthentication=no -o Subsystem="sftp internal-sftp"
	await sshd listening
	ssh="ssh -F /dev/null -i $scratch/user -o UserKnownHostsFile=$scratch/known -o BatchMode=yes"
}

# congestion NAME sets the TCP controller of rsync's sending end.
congestion() { ip -n "$client" route replace 10.77.0.0/24 dev link0 congctl "$1"; }

# noise SIZE prints bytes that do not compress, faster than /dev/urandom does.
noise() {
	[ -e "$scratch/noise" ] || head -c 16777259 /dev/urandom >"$scratch/noise"
	while cat "$scratch/noise"; do :; done 2>/dev/null | head -c "$1" || true
}

# small_files FOLDER COUNT SIZE makes them, a thousand to a folder.
small_files() {
	local i
	noise $((1000 * $3)) >"$scratch/thousand"
	for ((i = 0; i < $2 / 1000; i++)); do
		mkdir -p "$1/$i"
		split -b "$3" -a 3 -d "$scratch/thousand" "$1/$i/"
	done
}

# race COMMAND... prints the seconds that it takes in $client. What earlier runs
# left unwritten is flushed first.
race() {
	sync -f "$root"
	timed inside "$client" "$@"
}

# in_memory moves $root to a tmpfs, and makes $memory there for sources.
memory=''
in_memory() {
	memory=$(mktemp -d -p /dev/shm byteclock-bench.XXXXXX)
	trap 'cleanup; rm -rf "$memory"' EXIT
	root=$memory/root
	mkdir "$root"
}

# same A B fails unless two files or trees have the same content.
same() {
	if [ -d "$1" ]; then
		diff -rq "$1" "$2"
	elif [ "$(fincore -nb -o RES "$2")" -lt 2000000 ]; then
		dd if="$2" bs=4M iflag=direct status=none | cmp "$1" - # filling the page cache is slow
	else
		cmp "$1" "$2"
	fi >&2 || fail "the copy of $1 differs"
}

# peak_memory PID prints the most that it has held, in MB.
peak_memory() { awk '/VmHWM/ { printf "%.0f\n", $2 * 1024 / 1e6 }' "/proc/$1/status"; }
