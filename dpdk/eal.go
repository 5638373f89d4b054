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
	"os"
	"slices"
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
	log  string
	args ealargs.Args
	// namedCPUs are the cores that the user gave EAL, the main one first.
	namedCPUs []int
	// claims holds NICs for the life of the process, as EAL does.
	claims kernel.Claims
	// given and completed hold the virtual devices' arguments, by name.
	given, completed map[string]ealargs.Device
	open             map[C.uint16_t]bool
}

// sysfs is a variable so that tests can make up a host.
var sysfs = os.DirFS("/")

// Release returns the version of the DPDK in use, such as "22.11.4".
func Release() string {
	version := C.GoString(C.bc_eal_version()) // after a name, which vendors change
	return version[strings.LastIndex(version, " ")+1:]
}

func pciHost() nic.Host {
	return nic.Host{Files: sysfs, Root: os.Geteuid() == 0, OpenGroup: kernel.OpenGroup, Claim: eal.claims.ClaimNIC}
}

func thisHost() ealargs.Host {
	return ealargs.Host{
		Hugepages:              kernel.HasHugepages() && !eal.args.Has("--no-huge"),
		ZeroCopyNeedsHugepages: Release() >= "25.11", // the year and the month each have two digits
		Interface:              kernel.FindInterface, CanLock: kernel.CanLock,
	}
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
	if !given.Virtual() {
		if host.OffLimits, err = pciHost().OffLimits(given.Allowed()); err != nil {
			return err
		}
	}
	args, err := given.Complete(host, config.MTU)
	if err != nil {
		return configError{err}
	}
	eal.started, eal.args, eal.open = true, args, map[C.uint16_t]bool{}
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
		if args.NamesCores() {
			var cpus [256]C.int
			for _, cpu := range cpus[:C.bc_eal_cpus(&cpus[0], C.int(len(cpus)))] {
				if !slices.Contains(eal.namedCPUs, int(cpu)) {
					eal.namedCPUs = append(eal.namedCPUs, int(cpu))
				}
			}
		}
		return nil
	}
	eal.err = failure("DPDK did not start", code)
	switch {
	case syscall.Errno(-code) == syscall.EINVAL:
		eal.err = badConfig("DPDK refused the EAL arguments %q%s", config.EAL, strings.TrimPrefix(eal.err.Error(), "DPDK did not start"))
	case !host.Hugepages && !args.Has("--no-huge"):
		eal.err = fmt.Errorf("%w; no hugepages are free: byteclock doctor shows how to reserve them", eal.err)
	case os.Geteuid() != 0 && !args.Has("--no-huge"):
		eal.err = fmt.Errorf("%w; a NIC needs root, or the rights that byteclock doctor lists", eal.err)
	}
	return eal.err
}

// takeLog returns what DPDK has logged since the last call, less its routine lines.
func takeLog() string {
	var text [16385]C.char
	C.bc_eal_log(&text[0], C.int(len(text)))
	log, _, _ := strings.Cut(C.GoString(&text[0]), "\nUsage:")
	log, _, _ = strings.Cut(log, "usage: ")
	lines := slices.DeleteFunc(strings.Split(log, "\n"), func(line string) bool {
		return strings.TrimSpace(line) == "" || slices.ContainsFunc(
			[]string{
				"Detected ", "Selected IOVA mode", "selecting IOVA as VA", "Multi-process socket", "TELEMETRY", "VFIO support", "Static memory layout",
				"Using IOMMU type", "Probe PCI driver", "hugepages reported", "Ignore mapping IO port",
			},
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
