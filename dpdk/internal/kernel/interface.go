// Package kernel asks Linux what DPDK's drivers do not say about the
// interfaces, memory and CPUs beneath them.
package kernel

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// Interface is a network interface that a virtual device stands on.
type Interface struct {
	Index, MTU int
	Up, Veth   bool
	// Shaped says that its queueing discipline holds frames to a rate.
	Shaped bool
}

// FindInterface describes the named interface.
func FindInterface(name string) (Interface, error) {
	dump, err := syscall.NetlinkRIB(unix.RTM_GETLINK, unix.AF_UNSPEC)
	if err != nil {
		return Interface{}, fmt.Errorf("list interfaces: %w", err)
	}
	messages, err := syscall.ParseNetlinkMessage(dump)
	if err != nil {
		return Interface{}, fmt.Errorf("list interfaces: %w", err)
	}
	for _, message := range messages {
		attributes, _ := syscall.ParseNetlinkRouteAttr(&message) // the closing message has none
		values := map[uint16][]byte{}
		for _, attribute := range attributes {
			values[attribute.Attr.Type&^unix.NLA_F_NESTED] = attribute.Value
		}
		if string(values[unix.IFLA_IFNAME]) != name+"\x00" {
			continue
		}
		qdisc := unix.ByteSliceToString(values[unix.IFLA_QDISC])
		return Interface{
			Index:  int(binary.NativeEndian.Uint32(message.Data[4:])),
			Up:     binary.NativeEndian.Uint32(message.Data[8:])&unix.IFF_UP != 0,
			MTU:    int(binary.NativeEndian.Uint32(values[unix.IFLA_MTU])),
			Veth:   bytes.Contains(values[unix.IFLA_LINKINFO], []byte("veth\x00")),
			Shaped: qdisc == "tbf" || qdisc == "htb",
		}, nil
	}
	return Interface{}, fmt.Errorf("there is no interface %q", name)
}

// Running reports whether the named interface is up and has a carrier.
func Running(name string) bool {
	socket, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return true // nothing is known against it
	}
	defer unix.Close(socket) //nolint:errcheck // it carried nothing
	request, err := unix.NewIfreq(name)
	return err == nil && unix.IoctlIfreq(socket, unix.SIOCGIFFLAGS, request) == nil && request.Uint16()&unix.IFF_RUNNING != 0
}

// OpenGroup tries to open an IOMMU group, as DPDK would.
func OpenGroup(group string) error {
	file, err := os.OpenFile("/dev/vfio/"+group, os.O_RDWR, 0)
	if os.IsNotExist(err) {
		file, err = os.OpenFile("/dev/vfio/noiommu-"+group, os.O_RDWR, 0)
	}
	if err != nil {
		return err
	}
	return file.Close()
}

// HasHugepages reports whether any are free.
func HasHugepages() bool {
	paths, _ := filepath.Glob("/sys/kernel/mm/hugepages/*/free_hugepages")
	for _, path := range paths {
		if free, err := os.ReadFile(path); err == nil && strings.TrimSpace(string(free)) != "0" {
			return true
		}
	}
	return false
}

// Populate gives pages to the mappings of the named file now, so that the first
// packets through them do not each wait for a fault. Where it cannot, they do.
func Populate(name string) {
	maps, _ := os.ReadFile("/proc/self/maps")
	for line := range strings.Lines(string(maps)) {
		var start, end uintptr
		if n, _ := fmt.Sscanf(line, "%x-%x", &start, &end); n == 2 && strings.Contains(line, name) {
			_, _, _ = unix.Syscall(unix.SYS_MADVISE, start, end-start, unix.MADV_POPULATE_WRITE)
		}
	}
}

// CanLock reports whether this process may lock that many bytes in memory.
func CanLock(size int) bool {
	mapping, err := unix.Mmap(-1, 0, size, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_LOCKED)
	return err == nil && unix.Munmap(mapping) == nil
}
