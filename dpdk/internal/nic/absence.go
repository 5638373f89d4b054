package nic

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"syscall"

	"github.com/byteclock/byteclock/internal/pci"
)

// Host is where to look for why DPDK lacks a NIC.
type Host struct {
	// Files is rooted at /.
	Files fs.FS
	Root  bool
	// OpenGroup tries to open an IOMMU group's file in /dev/vfio.
	OpenGroup func(group string) error
	// Claim takes a NIC for this process, unless another byteclock has it.
	Claim func(address string) bool
}

// OffLimits lists the NICs that EAL must leave alone, given those that the user
// allowed it. One is a NIC that the host's own traffic goes through, as the user
// may be logged in through it. Another is a NIC that another process has.
func (h Host) OffLimits(allowed []string) (addresses []string, err error) {
	for _, address := range allowed {
		if nic, _ := pci.Find(h.Files, address); h.heldElsewhere(nic) {
			return nil, fmt.Errorf("%s %s", nic.Address, heldByAnother)
		}
	}
	if len(allowed) > 0 {
		return nil, nil
	}
	for _, nic := range pci.NICs(h.Files) {
		if nic.UsedInterface(h.Files) != "" || h.heldElsewhere(nic) {
			addresses = append(addresses, nic.Address)
		}
	}
	return addresses, nil
}

const heldByAnother = "is held by another process"

// heldElsewhere claims a NIC under uio. Unlike VFIO, uio lets a second process
// probe it, which resets it under the first.
func (h Host) heldElsewhere(nic pci.NIC) bool {
	return nic.HandedOver() && nic.Driver != "vfio-pci" && !h.Claim(nic.Address)
}

// WhyAbsent says why DPDK has no port for the given PCI addresses or, without
// any, for the host's NICs. allowed says that EAL was given them with -a.
func (h Host) WhyAbsent(addresses []string, allowed bool) string {
	if len(addresses) == 0 {
		nics := pci.NICs(h.Files)
		// One that was bound for DPDK is the one that the user means.
		if slices.ContainsFunc(nics, pci.NIC.HandedOver) {
			nics = slices.DeleteFunc(nics, func(nic pci.NIC) bool { return !nic.HandedOver() })
		}
		for _, nic := range nics {
			addresses = append(addresses, nic.Address)
		}
	}
	if len(addresses) == 0 {
		return "this host has no PCI NIC; name a virtual port with --vdev in --eal"
	}
	var reasons []string
	for _, address := range addresses {
		reasons = append(reasons, h.whyAbsent(address, allowed))
	}
	return strings.Join(reasons, "; ")
}

func (h Host) whyAbsent(address string, allowed bool) string {
	nic, exists := pci.Find(h.Files, address)
	used, fix := nic.UsedInterface(h.Files), "byteclock doctor "+nic.Address+" shows how to hand it over"
	var why string
	switch {
	case !exists:
		why = "is not on this host's PCI bus"
	case used != "" && !nic.KeepsKernelDriver():
		why = fmt.Sprintf("is still on the kernel's driver, %s, and the host is using it as %s", nic.Driver, used)
	case used != "" && !allowed:
		why = fmt.Sprintf("is left alone, since the host is using it as %s and you may be logged in through it (-a %s in --eal takes it anyway)", used, nic.Address)
	case nic.Driver == "":
		why = "has no driver (" + fix + ")"
	case !nic.HandedOver() && !nic.KeepsKernelDriver():
		why = fmt.Sprintf("is still on the kernel's driver, %s (%s)", nic.Driver, fix)
	case h.heldElsewhere(nic):
		why = heldByAnother
	default:
		why = h.whyRefused(nic)
	}
	return nic.Address + " " + why
}

// whyRefused explains a NIC that is on the right driver.
func (h Host) whyRefused(nic pci.NIC) string {
	if nic.Driver == "vfio-pci" && nic.Group != "" {
		if other := pci.GroupHolder(h.Files, nic.Address); other != "" {
			return fmt.Sprintf("shares its IOMMU group with %s, which must leave the kernel's driver too", other)
		}
		switch err := h.OpenGroup(nic.Group); {
		case errors.Is(err, syscall.EBUSY):
			return fmt.Sprintf("%s (fuser -v /dev/vfio/%s names it)", heldByAnother, nic.Group)
		case errors.Is(err, fs.ErrPermission):
			return fmt.Sprintf("needs root, or the right to open /dev/vfio/%s", nic.Group)
		}
	}
	if !h.Root {
		return "is ready for DPDK, but this is not running as root"
	}
	return "is ready for DPDK, which did not take it (its driver's package, librte-net-NAME, may be missing; --log-level debug in --eal tells more)"
}
