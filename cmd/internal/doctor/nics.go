package doctor

import (
	"cmp"
	"io/fs"
	"slices"
	"strings"

	"github.com/byteclock/byteclock/internal/pci"
	"github.com/byteclock/byteclock/internal/report"
)

const pciFolder = "sys/bus/pci/devices/"

func (h Host) checkNICs(nics []pci.NIC) (checks []Check) {
	for _, nic := range nics {
		checks = append(checks, h.binding(nic))
		switch {
		case nic.UsedInterface(h.Files) != "": // not for DPDK, so it needs nothing more
		case h.isIce(nic):
			checks = append(checks, h.ddpPackage(nic))
		case h.isENA(nic):
			checks = append(checks, h.writeCombining(nic))
		}
	}
	if len(checks) == 0 {
		return []Check{Check{Name: "driver", For: ForDPDK}.note("no PCI NIC, so DPDK has only virtual devices")}
	}
	return checks
}

func (h Host) binding(nic pci.NIC) Check {
	c := Check{Name: "driver", Device: nic.Address, For: ForDPDK}
	if used := nic.UsedInterface(h.Files); used != "" {
		return c.note("%s; the host is using %s, and giving it to DPDK would cut that off", nic.Driver, used)
	}
	driver := h.driverFor(nic)
	if other, found := pci.Find(h.Files, pci.GroupHolder(h.Files, nic.Address)); found && nic.Driver == "vfio-pci" {
		if used := other.UsedInterface(h.Files); used != "" {
			return c.note("vfio-pci, but DPDK cannot open it: its IOMMU group also holds %s, which the host is using; try another slot", used)
		}
		return c.problem(h.bind(other, "vfio-pci"),
			"vfio-pci, but %s is in the same IOMMU group and must leave its driver too; check that the host can spare it", other.Address)
	}
	if nic.KeepsKernelDriver() || nic.HandedOver() && (nic.Driver != "vfio-pci" || h.iommuIsOn() || h.read(noIOMMUSetting) == "Y") {
		return c.ok(`%s; use --eal "-a %s"`, nic.Driver, nic.Address)
	}
	state := cmp.Or(nic.Driver, "none")
	if len(nic.Interfaces) > 0 {
		state += " has it as " + strings.Join(nic.Interfaces, ", ") + ", which suits sockets"
	}
	switch {
	case h.lacksIOMMU() && driver == "":
		return c.note("%s; without an IOMMU or a legacy interrupt it needs igb_uio, from dpdk-kmods", state)
	case driver == "":
		// Binding would fail halfway, and leave the NIC with no driver.
		return c.note("%s; DPDK needs vfio-pci, so turn the IOMMU on first and run doctor again", state)
	}
	return c.problem(h.bind(nic, driver), "%s; DPDK needs %s", state, driver)
}

// driverFor returns the kernel driver that can lend a NIC to DPDK now, or "".
func (h Host) driverFor(nic pci.NIC) string {
	switch {
	case h.iommuIsOn():
		return "vfio-pci"
	case h.lacksIOMMU() && h.hasModule("igb_uio"):
		return "igb_uio"
	case h.read(noIOMMUSetting) == "Y":
		return "vfio-pci"
	case !h.lacksIOMMU():
		return ""
	case !nic.VirtualFunction && !h.isENA(nic): // those have no legacy interrupt
		return "uio_pci_generic"
	case h.word("boot/config-"+h.read(kernelRelease), "CONFIG_VFIO_NOIOMMU") == "y": // Debian's kernel lacks it
		return "vfio-pci"
	}
	return ""
}

const kernelRelease = "proc/sys/kernel/osrelease"

func (h Host) hasModule(name string) bool {
	return h.exists("sys/module/"+name) || strings.Contains(h.read("lib/modules/"+h.read(kernelRelease)+"/modules.dep"), "/"+name+".ko")
}

// bind returns the command that gives a device to a driver. What may fail comes
// first, while the device still works.
func (h Host) bind(nic pci.NIC, driver string) string {
	var steps []string
	if found, _ := fs.Glob(h.Files, "usr/*bin/dpdk-devbind.py"); len(found) == 0 && !h.exists("usr/local/bin/dpdk-devbind.py") {
		steps = append(steps, h.install("dpdk", "dpdk-tools"))
	}
	steps = append(steps, "sudo modprobe "+driver)
	if driver == "vfio-pci" && h.lacksIOMMU() && h.read(noIOMMUSetting) != "Y" {
		steps = append(steps, "echo 1 | sudo tee /"+noIOMMUSetting)
	}
	for _, name := range nic.Interfaces {
		steps = append(steps, "sudo ip link set dev "+report.ShellWord(name)+" down")
	}
	return strings.Join(append(steps, "sudo dpdk-devbind.py --bind="+driver+" "+nic.Address), " && ")
}

func (h Host) identity(nic pci.NIC) (vendor, device string) {
	return h.read(pciFolder + nic.Address + "/vendor"), h.read(pciFolder + nic.Address + "/device")
}

// iceDevices are the PCI IDs of Intel's 800 series, for when ice no longer has the NIC.
const iceDevices = `0dbd 0dcd 1248 1249 124a 124c 124d 124e 124f 1261 1262 1263 1265 1266 1267 12d1 12d2
	12d3 12d5 12d8 12da 12dc 12dd 12de 151d 1591 1592 1593 1599 159a 159b 1888 188a 188b 188c 188d 188e
	1890 1891 1892 1893 1894 1897 1898 1899 189a 579c 579d 579e 579f`

func (h Host) isIce(nic pci.NIC) bool {
	vendor, device := h.identity(nic)
	return nic.Driver == "ice" || vendor == "0x8086" && slices.Contains(strings.Fields(iceDevices), strings.TrimPrefix(device, "0x"))
}

func (h Host) isENA(nic pci.NIC) bool {
	vendor, device := h.identity(nic)
	return nic.Driver == "ena" || vendor == "0x1d0f" && (device == "0xec20" || device == "0xec21")
}

// ddpPackage looks where DPDK does for the Dynamic Device Personalization package,
// the firmware without which it does not start an ice port.
func (h Host) ddpPackage(nic pci.NIC) Check {
	c := Check{Name: "DDP package", Device: nic.Address, For: ForDPDK}
	const file = "intel/ice/ddp/ice.pkg"
	places := []string{"lib/firmware/updates/" + file, "lib/firmware/" + file}
	if at := slices.IndexFunc(places, h.exists); at >= 0 {
		return c.ok("/%s", places[at])
	}
	for _, place := range places {
		for _, packed := range [][2]string{{".xz", "xzcat"}, {".zst", "zstdcat"}} {
			if h.exists(place + packed[0]) {
				return c.problem("sudo sh -c '"+packed[1]+" /"+place+packed[0]+" >/"+place+"'", "it is compressed, which not every build of DPDK can read")
			}
		}
	}
	fix := h.install("linux-firmware", "linux-firmware")
	if h.word("etc/os-release", "ID") == "debian" {
		fix = "sudo apt install firmware-misc-nonfree  # from the non-free-firmware component"
	}
	return c.problem(fix, "/%s is missing, and DPDK does not start this NIC without it", places[1])
}

// writeCombining matters to ENA, whose driver writes each packet's header into
// the NIC's memory. sysfs does not show the setting, so only modprobe's files tell.
func (h Host) writeCombining(nic pci.NIC) Check {
	c := Check{Name: "write combining", Device: nic.Address, For: ForDPDK}
	const option = "options igb_uio wc_activate=1"
	files, _ := fs.Glob(h.Files, "etc/modprobe.d/*.conf")
	switch {
	case nic.Driver != "igb_uio" && (nic.HandedOver() || h.driverFor(nic) != "igb_uio"):
		return c.note("ENA sends slowly without it; it takes igb_uio with wc_activate=1, or vfio-pci with Amazon's patch")
	case slices.ContainsFunc(files, func(file string) bool { return slices.Contains(h.field(file, "options igb_uio"), "wc_activate=1") }):
		return c.ok("igb_uio is set to load with it")
	}
	return c.problem("echo '"+option+"' | sudo tee /etc/modprobe.d/byteclock.conf  # then reboot, if igb_uio is loaded",
		"igb_uio is not set to load with it, and ENA sends slowly without")
}
