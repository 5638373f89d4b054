//go:build dpdk

package dpdk

// #include <stdlib.h>
// #include "shared.h"
import "C"

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unsafe"

	"github.com/byteclock/byteclock/dpdk/internal/ealargs"
	"github.com/byteclock/byteclock/dpdk/internal/kernel"
	"github.com/byteclock/byteclock/dpdk/internal/nic"
	"github.com/byteclock/byteclock/internal/pci"
)

// found is a port that EAL knows.
type found struct {
	id  C.uint16_t
	mac [6]byte
	nic.Device
}

func describe(id C.uint16_t) (found, error) {
	var a C.struct_bc_abilities
	if code := C.bc_device_abilities(id, &a); code != 0 {
		return found{}, failure(fmt.Sprintf("read DPDK port %d", id), code)
	}
	name := C.GoString(&a.name[0])
	f := found{id, *(*[6]byte)(unsafe.Pointer(&a.mac)), nic.Device{
		Name: name, Driver: C.GoString(&a.driver[0]), MaxMTU: int(a.max_mtu),
		MaxQueues: int(a.max_queues), SpreadsUDP: bool(a.spreads_udp),
		Offloads: nic.Offloads{
			ReceiveStamps: bool(a.rx_stamps), SendOnStamp: bool(a.send_on_stamp),
			SendChecksum: bool(a.tx_checksum), ReceiveChecksum: bool(a.rx_checksum),
		},
		Args: eal.given[name], Completed: eal.completed[name],
	}}
	// A NIC's port is named by its PCI address, to which some drivers add a suffix.
	if f.PCI, _ = pci.Find(sysfs, name); strings.Contains(name, ":") {
		address, _, _ := strings.Cut(name, "_")
		f.PCI, _ = pci.Find(sysfs, address)
	}
	var err error
	if f.Args.Is("af_packet") {
		f.Interface, err = kernel.FindInterface(f.Args.Option("iface"))
	}
	return f, err
}

// find returns the port that Config.Device names.
func find(config Config) (found, error) {
	wanted := ealargs.Device(config.Device)
	if wanted != "" && string(wanted) != wanted.Name() {
		if err := attach(wanted, config.MTU); err != nil {
			return found{}, err
		}
	}
	var ids [64]C.uint16_t
	var names []string
	for _, id := range ids[:C.bc_eal_ports(&ids[0], C.int(len(ids)))] {
		f, err := describe(id)
		if err != nil {
			return f, err
		}
		aliases := []string{"", f.Name, strings.TrimPrefix(f.Name, "0000:"), strconv.Itoa(int(id)), f.Args.Option("iface")}
		if slices.Contains(aliases, wanted.Name()) {
			if eal.open[id] {
				return f, badConfig("the DPDK port %s is already open", f.Name)
			}
			return f, nil
		}
		names = append(names, f.Name)
	}
	return found{}, noPort(string(wanted), names)
}

// noPort explains why EAL lacks the wanted port, given those that it has.
func noPort(wanted string, have []string) error {
	addresses := eal.args.Allowed()
	_, isNIC := pci.Find(sysfs, wanted)
	switch {
	case isNIC && len(addresses) == 0 && !eal.args.Has("--no-pci"):
		return fmt.Errorf("DPDK found no port %s: %s%s", wanted, pciHost().WhyAbsent([]string{wanted}, false), eal.log)
	case len(have) > 0:
		return badConfig("there is no DPDK port %q, only %s", wanted, strings.Join(have, ", "))
	case strings.Contains(eal.log, "Could not open AF_PACKET socket"):
		return fmt.Errorf("net_af_packet needs root or CAP_NET_RAW; run this under sudo%s", eal.log)
	case eal.args.Has("--no-pci") && eal.args.Has("--vdev"):
		return fmt.Errorf("DPDK found no port: it could not make the virtual one%s", eal.log)
	case eal.args.Has("--no-pci"):
		return fmt.Errorf("DPDK found no port: --no-pci rules out NICs, and no --vdev names a virtual one%s", eal.log)
	}
	return fmt.Errorf("DPDK found no port: %s%s", pciHost().WhyAbsent(addresses, len(addresses) > 0), eal.log)
}

func attach(given ealargs.Device, mtu int) error {
	completed, err := given.Complete(thisHost(), mtu)
	if err != nil {
		return configError{err}
	}
	text := C.CString(string(completed))
	defer C.free(unsafe.Pointer(text))
	if code := C.bc_eal_attach(text); code != 0 {
		return failure("make the device "+given.Name(), code)
	}
	eal.given[given.Name()], eal.completed[given.Name()] = given, completed
	return nil
}
