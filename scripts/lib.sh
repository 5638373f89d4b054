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

# use_dpdk readies cgo for the installed release.
use_dpdk() {
	# Its pkg-config file may have flags that cgo refuses by default: -mrtm on x86
	# from 23.11 on, and -moutline-atomics on Arm.
	export CGO_CFLAGS_ALLOW=${CGO_CFLAGS_ALLOW:+$CGO_CFLAGS_ALLOW|}'-mrtm|-moutline-atomics'
	# Go's build cache does not notice new headers, but does notice a new flag.
	CGO_CPPFLAGS="${CGO_CPPFLAGS:-} -DBYTECLOCK_DPDK=$(pkg-config --modversion libdpdk)"
	export CGO_CPPFLAGS
}

# use_quick_builds saves about a fifth of Go's compile time: it leaves out debug
# information, and lets the compiler and the linter use more memory.
use_quick_builds() {
	GOFLAGS="$(go env GOFLAGS) -gcflags=all=-dwarf=false"
	export GOFLAGS GOGC=400
}

# DPDK loads these at run time, for demo and the virtual ports.
# shellcheck disable=SC2034 # used by the scripts
virtual_drivers=(mempool_ring bus_vdev bus_pci net_ring net_memif net_af_packet)

# dpdk_packages NAME... names the Debian packages of DPDK's libraries or drivers, which differ by release.
dpdk_packages() {
	local files=("${@/#/*/librte_}")
	dpkg -S "${files[@]/%/.so.*}" | sed 's/:.*//' | sort -u
}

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

build_dpdk() (use_dpdk && CGO_ENABLED=1 build "$1" -tags dpdk "${@:2}")
build_socket() { CGO_ENABLED=0 build "$@"; }
