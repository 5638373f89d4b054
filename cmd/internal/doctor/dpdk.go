package doctor

import (
	"fmt"
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/units"
)

const wantedHugepages = units.GiB

func (h Host) build() Check {
	c := Check{Name: "build", For: ForDPDK}
	if h.DPDK != "" {
		return c.ok("DPDK %s is built in", h.DPDK)
	}
	return c.note("this binary has only sockets; the source tree builds one with DPDK").suggest("scripts/setup && scripts/run doctor")
}

func (h Host) hugepages() Check {
	const folder = "sys/kernel/mm/hugepages/"
	c := Check{Name: "hugepages", For: ForDPDK}
	var free, smallest units.Bytes
	for _, name := range h.list(folder) {
		var size units.Bytes
		if _, err := fmt.Sscanf(name, "hugepages-%dkB", &size); err != nil || size <= 0 {
			continue
		}
		size *= units.KiB
		free += size * units.Bytes(max(h.number(folder+name+"/free_hugepages"), 0))
		if size >= 2*units.MiB && (smallest == 0 || size < smallest) {
			smallest = size
		}
	}
	if smallest == 0 {
		return c.note("this kernel has none; virtual devices work without")
	}
	// The kernel spreads new pages over the nodes, and a NIC needs them on its own.
	nodes, _ := fs.Glob(h.Files, "sys/devices/system/node/node[0-9]*")
	wanted := wantedHugepages * units.Bytes(max(len(nodes), 1))
	if free >= wanted {
		return c.ok("%d MiB free", free/units.MiB)
	}
	count := fmt.Sprintf("%shugepages-%dkB/nr_hugepages", folder, smallest/units.KiB)
	pages := max(h.number(count), 0) + int64((wanted-free+smallest-1)/smallest)
	return c.problem(fmt.Sprintf("echo %d | sudo tee /%s", pages, count),
		"%d MiB free; a NIC needs %d MiB, a virtual device none", free/units.MiB, wanted/units.MiB)
}

func (h Host) lockedMemory() Check {
	c := Check{Name: "locked memory", For: ForDPDK}
	switch limit := h.word("proc/self/limits", "Max locked memory"); {
	case limit == "unlimited" || h.capable(unix.CAP_IPC_LOCK):
		return c.ok("no limit for this user")
	case limit == "":
		return c.note("unknown: /proc/self/limits cannot be read")
	default:
		return c.note("limited to %s bytes, so a NIC needs sudo or a higher limit", limit).
			suggest(`echo "$USER - memlock unlimited" | sudo tee /etc/security/limits.d/byteclock.conf  # then log in again`)
	}
}
