# shellcheck shell=bash
# What the scripts share. Each runs in the top folder of the source tree.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# Go and the Go tools that scripts/setup had to fetch live here.
tools=${XDG_CACHE_HOME:-$HOME/.cache}/byteclock
export PATH=$tools/go/bin:$tools/bin:$PATH:/usr/local/go/bin:/usr/sbin:/sbin
[ ! -x "$tools/go/bin/go" ] || unset GOROOT

say() { echo "${0##*/}: $*" >&2; }

die() {
	say "$@"
	exit 1
}

have() { command -v "$1" >/dev/null; }
in_ci() { [[ ${CI:-} == true || ${CI:-} == 1 ]]; }
have_dpdk() { have gcc && have pkg-config && pkg-config --exists libdpdk; }

# usage STATUS prints the comment at the top of the running script, and exits.
usage() {
	sed -n '2,/^[^#]/{/^# shellcheck/d;s/^# \?//p}' "scripts/${0##*/}" >&$(($1 ? 2 : 1))
	exit "$1"
}

# build OUTPUT [FLAG...] builds byteclock, marked with its commit where git can tell it.
build() {
	local vcs=false
	if git rev-parse HEAD >/dev/null 2>&1; then vcs=true; fi
	go build -buildvcs=$vcs -trimpath -o "$1" "${@:2}" ./cmd/byteclock
}

build_dpdk() { CGO_ENABLED=1 build "$1" -tags dpdk "${@:2}"; }
build_socket() { CGO_ENABLED=0 build "$@"; }
