//go:build dpdk

package dpdk

/*
#cgo pkg-config: libdpdk
#cgo CFLAGS: -O3 -Wall -Wextra -Wno-unused-parameter -D_GNU_SOURCE -DALLOW_EXPERIMENTAL_API
#cgo LDFLAGS: -lrte_net_ring
#include <stdlib.h>
#include "shared.h"
*/
import "C"

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"unsafe"

	"github.com/byteclock/byteclock/dpdk/internal/clock"
	"github.com/byteclock/byteclock/dpdk/internal/ealargs"
	"github.com/byteclock/byteclock/dpdk/internal/kernel"
	"github.com/byteclock/byteclock/dpdk/internal/nic"
)

// eal is DPDK's process-wide state. Its mutex covers every control call.
var eal struct {
	sync.Mutex
	started bool
	err     error
	tsc     clock.TSC
	// log is what DPDK said as it started, which explains a missing device.
	log        string
	namesCores bool
	// given and completed hold the virtual devices' arguments, by name.
	given, completed map[string]ealargs.Device
	open             map[C.uint16_t]bool
}

func thisHost() ealargs.Host {
	return ealargs.Host{Hugepages: kernel.HasHugepages(), Interface: kernel.FindInterface, CanLock: kernel.CanLock}
}

func startEAL(config Config) error {
	if eal.started {
		return eal.err
	}
	given, err := ealargs.Split(config.EAL)
	if err != nil {
		return configError{err}
	}
	if given.Has("-h", "--help") {
		return badConfig("the EAL arguments are DPDK's own; dpdk-testpmd --help lists them")
	}
	host := thisHost()
	args, err := given.Complete(host, config.MTU)
	if err != nil {
		return configError{err}
	}
	eal.started, eal.namesCores, eal.open = true, args.NamesCores(), map[C.uint16_t]bool{}
	eal.given, eal.completed = map[string]ealargs.Device{}, map[string]ealargs.Device{}
	for i, device := range given.Devices() {
		eal.given[device.Name()], eal.completed[device.Name()] = device, args.Devices()[i]
	}

	// EAL may keep its arguments, so they are never freed.
	argv := unsafe.Slice((**C.char)(C.calloc(C.size_t(len(args)+2), C.size_t(unsafe.Sizeof(uintptr(0))))), len(args)+1)
	for i, arg := range append([]string{"byteclock"}, args...) {
		argv[i] = C.CString(arg)
	}
	var code C.int
	eal.tsc = clock.Calibrate(func() { code = C.bc_eal_init(C.int(len(argv)), &argv[0], C.bool(args.Has("--log-level"))) })
	if code == 0 {
		eal.log = takeLog()
		return nil
	}
	eal.err = failure("DPDK did not start", code)
	switch {
	case syscall.Errno(-code) == syscall.EINVAL:
		eal.err = badConfig("DPDK refused the EAL arguments %q%s", config.EAL, strings.TrimPrefix(eal.err.Error(), "DPDK did not start"))
	case !host.Hugepages && !args.Has("--no-huge"):
		eal.err = fmt.Errorf("%w; no hugepages are free: byteclock doctor shows how to reserve them", eal.err)
	}
	return eal.err
}

// takeLog returns what DPDK has logged since the last call, less its routine lines.
func takeLog() string {
	var text [4097]C.char
	C.bc_eal_log(&text[0], C.int(len(text)))
	log, _, _ := strings.Cut(C.GoString(&text[0]), "\nUsage:")
	lines := slices.DeleteFunc(strings.Split(log, "\n"), func(line string) bool {
		return strings.TrimSpace(line) == "" || slices.ContainsFunc(
			[]string{"Detected ", "IOVA", "Multi-process socket", "TELEMETRY", "VFIO support", "Static memory layout"},
			func(routine string) bool { return strings.Contains(line, routine) })
	})
	lines = slices.Compact(lines)
	if len(lines) == 0 {
		return ""
	}
	return " (" + strings.Join(lines[:min(len(lines), 4)], "; ") + ")"
}

// failure explains a negative errno with DPDK's own words.
func failure(what string, code C.int) error {
	var err error = syscall.Errno(-code)
	if -code >= 1000 { // one of DPDK's own
		err = fmt.Errorf("%s", C.GoString(C.bc_strerror(-code)))
	}
	return fmt.Errorf("%s: %w%s", what, err, takeLog())
}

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
		ReceiveStamps: bool(a.rx_stamps), SendOnStamp: bool(a.send_on_stamp),
		SendChecksum: bool(a.tx_checksum), ReceiveChecksum: bool(a.rx_checksum),
		Args: eal.given[name], Completed: eal.completed[name],
	}}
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
	if len(names) > 0 {
		return found{}, badConfig("there is no DPDK port %q, only %s", wanted, strings.Join(names, ", "))
	}
	if strings.Contains(eal.log, "Could not open AF_PACKET socket") {
		return found{}, fmt.Errorf("net_af_packet needs root or CAP_NET_RAW; run this under sudo%s", eal.log)
	}
	return found{}, fmt.Errorf("DPDK found no port%s; name a virtual one with --vdev in the EAL arguments, or bind a NIC as byteclock doctor shows", eal.log)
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
