// Package pci describes a host's PCI network controllers. It only reads sysfs
// and procfs, through a file system rooted at /, so tests can make up a host.
package pci

import (
	"io/fs"
	"path"
	"slices"
	"strconv"
	"strings"
)

const devices = "sys/bus/pci/devices/"

// NIC is a PCI function that carries Ethernet.
type NIC struct {
	// Address is in full, as in 0000:3b:00.0.
	Address string
	// Driver is the kernel's, such as ixgbe or vfio-pci, or empty.
	Driver string
	// Interfaces are the kernel's names for it.
	Interfaces []string
	// MTU is that of the first, or zero.
	MTU int
	// Node is its NUMA node, or -1.
	Node int
	// Group is its IOMMU group, or empty.
	Group string
	// VirtualFunction says that it shares a physical port by SR-IOV.
	VirtualFunction bool
}

// A guest is not shown the physical function, so there only the device ID tells.
// These are the virtual functions whose DPDK driver also serves whole ports.
var virtualFunctions = map[string][]string{
	"0x15b3": {"0x1004", "0x1014", "0x1016", "0x1018", "0x101a", "0x101c", "0x101e", "0xa2d3"}, // NVIDIA
	"0x14e4": { // Broadcom
		"0x1606", "0x1609", "0x16c1", "0x16cb", "0x16d3", "0x16dc", "0x16e1", "0x1806", "0x1807", "0x1819", "0xd800", "0xd82e",
	},
}

// NICs lists the Ethernet controllers, in order of address.
func NICs(files fs.FS) (nics []NIC) {
	for _, address := range list(files, devices) {
		if strings.HasPrefix(read(files, devices+address+"/class"), "0x0200") {
			nic, _ := Find(files, address)
			nics = append(nics, nic)
		}
	}
	return nics
}

// Find describes the device at an address, whose domain may be left out.
func Find(files fs.FS, address string) (NIC, bool) {
	if address = strings.ToLower(address); strings.Count(address, ":") == 1 {
		address = "0000:" + address
	}
	folder := devices + address
	entries := list(files, folder)
	if address == "" || len(entries) == 0 {
		return NIC{Address: address, Node: -1}, false
	}
	nic := NIC{Address: address, Driver: driver(files, address), Node: -1}
	if node, err := strconv.Atoi(read(files, folder+"/numa_node")); err == nil {
		nic.Node = node
	}
	if group, err := fs.ReadLink(files, folder+"/iommu_group"); err == nil {
		nic.Group = path.Base(group)
	}
	nic.VirtualFunction = slices.Contains(entries, "physfn") ||
		slices.Contains(virtualFunctions[read(files, folder+"/vendor")], read(files, folder+"/device"))
	if nic.Interfaces = list(files, folder+"/net"); len(nic.Interfaces) > 0 {
		nic.MTU, _ = strconv.Atoi(read(files, folder+"/net/"+nic.Interfaces[0]+"/mtu"))
	}
	for _, entry := range entries {
		if strings.HasPrefix(entry, "virtio") { // which keeps its interface one level down
			nic.Interfaces = append(nic.Interfaces, list(files, folder+"/"+entry+"/net")...)
		}
	}
	return nic, true
}

// KeepsKernelDriver reports whether DPDK uses the NIC alongside the kernel's driver (a
// bifurcated driver). It needs no binding step, so DPDK can take it by accident.
func (n NIC) KeepsKernelDriver() bool { return n.Driver == "mlx5_core" || n.Driver == "mlx4_core" }

// HandedOver reports whether the NIC is bound to a driver that lends it to DPDK.
func (n NIC) HandedOver() bool {
	return n.Driver == "vfio-pci" || n.Driver == "igb_uio" || n.Driver == "uio_pci_generic"
}

// UsedInterface returns one of the NIC's interfaces that is InUse, or "".
func (n NIC) UsedInterface(files fs.FS) string {
	for _, name := range n.Interfaces {
		if InUse(files, name) {
			return name
		}
	}
	return ""
}

// InUse reports whether an interface has a route, or lies under a bond, bridge
// or VLAN. The user may be logged in through it.
func InUse(files fs.FS, name string) bool {
	if slices.ContainsFunc(list(files, "sys/class/net/"+name), func(file string) bool { return strings.HasPrefix(file, "upper_") }) {
		return true
	}
	for line := range strings.Lines(read(files, "proc/net/ipv6_route")) {
		// Every interface that is up has link-local and multicast routes.
		if slices.Contains(strings.Fields(line), name) && !strings.HasPrefix(line, "fe80") && !strings.HasPrefix(line, "ff") {
			return true
		}
	}
	for line := range strings.Lines(read(files, "proc/net/route")) {
		if fields := strings.Fields(line); len(fields) > 0 && fields[0] == name {
			return true
		}
	}
	return false
}

// GroupHolder returns a device whose driver keeps VFIO from opening the IOMMU
// group of the device at an address, or "".
func GroupHolder(files fs.FS, address string) string {
	for _, other := range list(files, devices+address+"/iommu_group/devices") {
		if !slices.Contains([]string{"", "vfio-pci", "pci-stub", "pcieport"}, driver(files, other)) {
			return other
		}
	}
	return ""
}

func driver(files fs.FS, address string) string {
	for line := range strings.Lines(read(files, devices+address+"/uevent")) {
		if name, found := strings.CutPrefix(line, "DRIVER="); found {
			return strings.TrimSpace(name)
		}
	}
	return ""
}

// read and list take what cannot be read as empty.
func read(files fs.FS, name string) string {
	text, _ := fs.ReadFile(files, name)
	return strings.TrimSpace(string(text))
}

func list(files fs.FS, folder string) (names []string) {
	entries, _ := fs.ReadDir(files, strings.TrimSuffix(folder, "/"))
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}
