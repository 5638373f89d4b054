package doctor

import (
	"strings"

	"github.com/byteclock/byteclock/internal/pci"
)

const noIOMMUSetting = "sys/module/vfio/parameters/enable_unsafe_noiommu_mode"

func (h Host) iommuIsOn() bool { return len(h.list("sys/class/iommu")) > 0 }

// firmwareOffersIOMMU looks for the ACPI table of Intel's, AMD's or virtio's.
func (h Host) firmwareOffersIOMMU() bool {
	const tables = "sys/firmware/acpi/tables/"
	return h.exists(tables+"DMAR") || h.exists(tables+"IVRS") || h.exists(tables+"VIOT")
}

// lacksIOMMU reports a virtual machine that was given none, so that no setting can bring one.
func (h Host) lacksIOMMU() bool {
	return !h.iommuIsOn() && !h.firmwareOffersIOMMU() && h.cpuHas("hypervisor")
}

func (h Host) iommu() Check {
	c := Check{Name: "IOMMU", For: ForDPDK}
	arguments := "iommu=pt"
	if h.word("proc/cpuinfo", "vendor_id") == "GenuineIntel" {
		arguments = "intel_iommu=on iommu=pt"
	}
	commandLine := h.read("proc/cmdline")
	switch {
	case h.iommuIsOn():
		return c.ok("on, with %d groups", len(h.list("sys/kernel/iommu_groups")))
	case h.read(noIOMMUSetting) == "Y":
		return c.note("off, and VFIO is set to do without: a bound NIC can write to any memory")
	case len(pci.NICs(h.Files)) == 0:
		return c.note("off, but there is no PCI NIC that would need it")
	case h.lacksIOMMU():
		return c.note("this virtual machine has none, so DPDK needs root, and a bound NIC can write to any memory")
	case h.firmwareOffersIOMMU() && strings.Contains(commandLine, "iommu=off"):
		return c.problem(h.bootWith("iommu", arguments), "present, but the kernel's arguments turn it off; remove the one that ends in iommu=off")
	case h.firmwareOffersIOMMU():
		return c.problem(h.bootWith("iommu", arguments), "present but off, and vfio-pci needs it")
	case strings.Contains(commandLine, arguments):
		return c.problem("sudo systemctl reboot --firmware-setup", "off although the kernel asks for it; switch on VT-d or AMD-Vi in the firmware")
	}
	return c.problem(h.bootWith("iommu", arguments), "off, and vfio-pci needs it; switch on VT-d or AMD-Vi in the firmware as well")
}
