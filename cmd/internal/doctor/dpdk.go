package doctor

import (
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	wantedHugepages = units.GiB
	pciFolder       = "sys/bus/pci/devices/"
	noIOMMUSetting  = "sys/module/vfio/parameters/enable_unsafe_noiommu_mode"
)

func (h Host) build() Check {
	c := Check{Name: "build", For: ForDPDK}
	if h.DPDK {
		return c.ok("DPDK is built in")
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

func (h Host) iommu() Check {
	c := Check{Name: "IOMMU", For: ForDPDK}
	const firmware = "if this is still reported afterwards, switch on VT-d or AMD-Vi in the firmware"
	arguments := "iommu=pt"
	if h.word("proc/cpuinfo", "vendor_id") == "GenuineIntel" {
		arguments = "intel_iommu=on iommu=pt"
	}
	switch {
	case len(h.list("sys/class/iommu")) > 0:
		return c.ok("on, with %d groups", len(h.list("sys/kernel/iommu_groups")))
	case h.read(noIOMMUSetting) == "Y":
		return c.note("off, and VFIO is set to do without: a bound NIC can write to any memory")
	case len(h.nics()) == 0:
		return c.note("off, but there is no PCI NIC that would need it")
	case h.cpuHas("hypervisor"):
		return c.problem("sudo modprobe vfio && echo 1 | sudo tee /"+noIOMMUSetting,
			"this virtual machine has none; VFIO can do without, but a bound NIC can then write to any memory")
	case strings.Contains(h.read("proc/cmdline"), arguments):
		return c.problem("sudo systemctl reboot --firmware-setup", "off although the kernel asks for it; switch on VT-d or AMD-Vi in the firmware")
	}
	return c.problem(h.bootWith("iommu", arguments), "off, and vfio-pci needs it; %s", firmware)
}

// nics returns the addresses of the PCI Ethernet controllers.
func (h Host) nics() []string {
	return slices.DeleteFunc(h.list(pciFolder), func(address string) bool {
		return !strings.HasPrefix(h.read(pciFolder+address+"/class"), "0x0200")
	})
}

// interfacesOf returns the kernel's interfaces on a NIC; virtio keeps them one level down.
func (h Host) interfacesOf(address string) (names []string) {
	for _, pattern := range []string{"/net/*", "/virtio*/net/*"} {
		found, _ := fs.Glob(h.Files, pciFolder+address+pattern)
		for _, folder := range found {
			names = append(names, path.Base(folder))
		}
	}
	return names
}

func (h Host) bindings(named []string) (checks []Check) {
	for _, address := range h.nics() {
		names := h.interfacesOf(address)
		if len(named) == 0 || slices.ContainsFunc(names, func(name string) bool { return slices.Contains(named, name) }) {
			checks = append(checks, h.binding(address, names))
		}
	}
	if len(checks) == 0 {
		return []Check{Check{Name: "driver", For: ForDPDK}.note("no PCI NIC, so DPDK has only virtual devices")}
	}
	return checks
}

func (h Host) binding(address string, names []string) Check {
	c := Check{Name: "driver", Device: address, For: ForDPDK}
	driver := h.word(pciFolder+address+"/uevent", "DRIVER")
	fix := "sudo modprobe vfio-pci && "
	for _, name := range names {
		fix += "sudo ip link set dev " + report.ShellWord(name) + " down && "
	}
	fix += "sudo dpdk-devbind.py --bind=vfio-pci "
	switch driver {
	case "vfio-pci":
		if other := h.groupHolder(address); other != "" {
			return c.problem(fix+other, "vfio-pci, but %s is in the same IOMMU group and must leave its driver too; check that the host can spare it", other)
		}
		fallthrough
	case "igb_uio", "uio_pci_generic", "mlx5_core", "mlx4_core": // Mellanox NICs keep the kernel's driver.
		return c.ok(`%s; use --eal "-a %s"`, driver, address)
	case "":
		return c.problem(fix+address, "none")
	}
	if used := slices.IndexFunc(names, h.inUse); used >= 0 {
		return c.note("%s; the host is using %s, and giving it to DPDK would cut that off", driver, names[used])
	}
	return c.problem(fix+address, "%s has it as %s, which suits sockets; DPDK needs vfio-pci", driver, strings.Join(names, ", "))
}

// groupHolder returns a device whose driver keeps VFIO from opening the NIC's IOMMU group.
func (h Host) groupHolder(address string) string {
	for _, other := range h.list(pciFolder + address + "/iommu_group/devices") {
		if !slices.Contains([]string{"", "vfio-pci", "pci-stub", "pcieport"}, h.word(pciFolder+other+"/uevent", "DRIVER")) {
			return other
		}
	}
	return ""
}

// inUse reports whether an interface has a route, or lies under a bond, bridge or VLAN.
func (h Host) inUse(name string) bool {
	if slices.ContainsFunc(h.list("sys/class/net/"+name), func(file string) bool { return strings.HasPrefix(file, "upper_") }) {
		return true
	}
	for line := range strings.Lines(h.read("proc/net/ipv6_route")) {
		// Every interface that is up has link-local and multicast routes.
		if slices.Contains(strings.Fields(line), name) && !strings.HasPrefix(line, "fe80") && !strings.HasPrefix(line, "ff") {
			return true
		}
	}
	return h.field("proc/net/route", name) != nil
}
