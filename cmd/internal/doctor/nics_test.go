package doctor

import (
	"io/fs"
	"maps"
	"strings"
	"testing"
	"testing/fstest"
)

// with lays changes over each other.
func with(layers ...files) files {
	all := files{}
	for _, layer := range layers {
		maps.Copy(all, layer)
	}
	return all
}

func TestNICFaults(t *testing.T) {
	const neighbour, ddp = pciFolder + "0000:03:00.1/", "lib/firmware/intel/ice/ddp/ice.pkg"
	var (
		onKernel = files{nic + "uevent": "DRIVER=ixgbe", nic + "net/eth0/mtu": ""}
		routed   = files{"proc/net/route": "Iface\tDestination\neth0\t00000000"}
		mlx5     = files{nic + "uevent": "DRIVER=mlx5_core", nic + "net/eth0/mtu": ""}
		shared   = files{nic + "iommu_group/devices/0000:03:00.1/x": "", neighbour + "uevent": "DRIVER=ixgbe", neighbour + "net/eth0/mtu": ""}
		guest    = files{hasIOMMU: removed, "proc/cpuinfo": intel + "hypervisor"}
		offered  = files{hasIOMMU: removed, "sys/firmware/acpi/tables/DMAR": ""}
		function = files{nic + "physfn/x": "", kernelRelease: "6.1"}
		e810     = files{nic + "vendor": "0x8086", nic + "device": "0x1592"}
		ena      = files{nic + "vendor": "0x1d0f", nic + "device": "0xec20"}
		igbUIO   = files{nic + "uevent": "DRIVER=igb_uio"}
	)
	expectFindings(t, []finding{
		{files{hasIOMMU: removed}, "IOMMU", Problem, "intel_iommu=on iommu=pt"},
		{files{hasIOMMU: removed, "proc/cmdline": "ro intel_iommu=on iommu=pt"}, "IOMMU", Problem, "--firmware-setup"},
		{files{hasIOMMU: removed, noIOMMUSetting: "Y"}, "IOMMU", Note, "any memory"},
		{guest, "IOMMU", Note, "has none"},
		{with(guest, offered), "IOMMU", Problem, "present but off"},
		{with(offered, files{"proc/cmdline": "ro amd_iommu=off"}), "IOMMU", Problem, "turn it off"},

		{with(onKernel, files{"proc/net/route": "eth01\t00000000", "proc/net/ipv6_route": "fe80 40 eth0"}), "driver", Problem,
			"\nsudo modprobe vfio-pci && sudo ip link set dev eth0 down && sudo dpdk-devbind.py --bind=vfio-pci 0000:03:00.0"},
		{with(onKernel, files{devbind: removed}), "driver", Problem, "\nsudo apt install dpdk && "},
		{with(onKernel, files{devbind: removed, "usr/bin/dnf": ""}), "driver", Problem, "\nsudo dnf install dpdk-tools && "},
		{with(onKernel, routed), "driver", Note, "cut that off\n\n"},
		{with(onKernel, files{"proc/net/ipv6_route": "2001 40 eth0"}), "driver", Note, "cut that off\n\n"},
		{with(onKernel, files{"sys/class/net/eth0/upper_bond0/mtu": ""}), "driver", Note, "cut that off\n\n"},
		{mlx5, "driver", OK, "-a 0000:03:00.0"},
		{with(mlx5, routed), "driver", Note, "cut that off\n\n"},
		{shared, "driver", Problem, "eth0 down && sudo dpdk-devbind.py --bind=vfio-pci 0000:03:00.1"},
		{with(shared, routed), "driver", Note, "try another slot\n\n"},

		{with(onKernel, offered), "driver", Note, "IOMMU on first and run doctor again\n\n"},
		{with(onKernel, guest), "driver", Problem, "--bind=uio_pci_generic"},
		{with(onKernel, guest, files{noIOMMUSetting: "Y"}), "driver", Problem, "vfio-pci && sudo ip link"},
		{with(onKernel, guest, function), "driver", Note, "dpdk-kmods\n\n"},
		{with(onKernel, guest, function, files{"boot/config-6.1": "CONFIG_VFIO_NOIOMMU=y"}), "driver", Problem, "noiommu_mode && sudo ip link"},
		{with(onKernel, guest, function, files{"lib/modules/6.1/modules.dep": "updates/igb_uio.ko.xz: uio.ko"}), "driver", Problem, "--bind=igb_uio"},
		{with(guest, files{nic + "uevent": "DRIVER=vfio-pci"}), "driver", Problem, "--bind=uio_pci_generic"},

		{e810, "DDP package", Problem, "install linux-firmware"},
		{with(e810, files{"etc/os-release": "ID=debian"}), "DDP package", Problem, "firmware-misc-nonfree"},
		{with(e810, files{ddp + ".zst": ""}), "DDP package", Problem, "zstdcat /" + ddp + ".zst >/" + ddp},
		{with(e810, files{ddp: ""}), "DDP package", OK, ddp},
		{ena, "write combining", Note, "Amazon's patch"},
		{with(ena, igbUIO), "write combining", Problem, "wc_activate=1"},
		{with(ena, igbUIO, files{"etc/modprobe.d/a.conf": "options igb_uio intr_mode=msi wc_activate=1"}), "write combining", OK, "set to load"},
	})
}

func TestABoundNICAnswersToItsAddressAndItsOldName(t *testing.T) {
	const second, virtual = "0000:03:00.1", "0001:3b:02.5"
	h := host(files{
		pciFolder + second + "/class": "0x020000", pciFolder + virtual + "/class": "0x020000",
		"sys/bus/pci/slots/4/address": "0000:03:00", pciFolder + second + "/acpi_index": "2",
	})
	h.Files.(fstest.MapFS)[nic+"virtfn3"] = &fstest.MapFile{Data: []byte("../" + virtual), Mode: fs.ModeSymlink}
	for name, want := range map[string]string{
		"0000:03:00.0": "0000:03:00.0", "03:00.1": second, "0001:3B:02.5": virtual,
		"enp3s0": "0000:03:00.0", "enp3s0f1np1": second, "enP1p59s2f5": virtual,
		"ens4f1": second, "eno2": second, "ens4f0v3": virtual,
	} {
		if _, nics, err := h.choose([]string{name, name}); err != nil || len(nics) != 1 || nics[0].Address != want {
			t.Errorf("%s is %+v, %v; want %s", name, nics, err, want)
		}
	}
	for _, name := range []string{"eth1", "ens5", "eno1", "enp4s0", "ens4f0v4", "00:1f.0", "", ".."} {
		if _, _, err := h.choose([]string{name}); err == nil || !strings.Contains(err.Error(), "PCI address: 0000:03:00.0, "+second) {
			t.Errorf("%q: %v", name, err)
		}
	}
}
