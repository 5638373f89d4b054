package ealargs

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/byteclock/byteclock/dpdk/internal/kernel"
)

const (
	// JumboRoom holds the largest frame, with net_af_packet's header before it.
	JumboRoom = 9216
	// superRoom holds a UDP GSO send of 60,000 bytes, and is a whole number of pages.
	superRoom = 61440
	// memifRoom is an odd number of cache lines, so that the starts of a ring's
	// buffers do not all fall in the same few cache sets.
	memifRoom = 143 * 64
)

// Host is what the defaults depend on.
type Host struct {
	Hugepages bool
	// ZeroCopyNeedsHugepages holds from DPDK 25.11, which refuses --no-huge
	// together with the --single-file-segments that zero-copy asks for.
	ZeroCopyNeedsHugepages bool
	// OffLimits lists the PCI addresses of NICs that EAL must not even probe.
	OffLimits []string
	Interface func(name string) (kernel.Interface, error)
	CanLock   func(size int) bool
}

// Device is the value of a --vdev argument: a name, then key=value options.
type Device string

// Name returns the name that DPDK gives the port.
func (d Device) Name() string {
	name, _, _ := strings.Cut(string(d), ",")
	return name
}

// Is reports whether the device belongs to a driver, such as "memif".
func (d Device) Is(driver string) bool {
	return strings.HasPrefix(string(d), "net_"+driver) || strings.HasPrefix(string(d), "eth_"+driver)
}

// Serves reports whether the device is a memif's server.
func (d Device) Serves() bool { return d.Option("role") == "server" || d.Option("role") == "master" }

// ZeroCopy reports whether the device is a memif client whose server reads and
// writes our buffers in place.
func (d Device) ZeroCopy() bool { return d.Is("memif") && d.Option("zero-copy") == "yes" }

// Option returns an option's value, or "".
func (d Device) Option(key string) string {
	for _, option := range strings.Split(string(d), ",")[1:] {
		if value, found := strings.CutPrefix(option, key+"="); found {
			return value
		}
	}
	return ""
}

// Number returns an option's value, or zero.
func (d Device) Number(key string) int {
	n, _ := strconv.Atoi(d.Option(key))
	return n
}

func (d Device) with(key string, value any) Device {
	options := slices.DeleteFunc(strings.Split(string(d), ","), func(option string) bool {
		return strings.HasPrefix(option, key+"=")
	})
	return Device(fmt.Sprintf("%s,%s=%v", strings.Join(options, ","), key, value))
}

// Complete sizes a device's buffers for the frames that may reach it.
func (d Device) Complete(host Host, mtu int) (Device, error) {
	switch {
	case d.ZeroCopy() && host.ZeroCopyNeedsHugepages && !host.Hugepages:
		return d.with("zero-copy", "no").completeMemif(mtu), nil
	case d.Is("memif"):
		return d.completeMemif(mtu), nil
	case d.Is("af_packet"):
		return d.completePacketRing(host, mtu)
	}
	return d, nil
}

// completeMemif matters on the client, which sizes the rings for both ends.
func (d Device) completeMemif(mtu int) Device {
	// Jumbo frames get a shorter ring, so that its buffers stay in the cache.
	if d.Option("rsize") == "" && (mtu > 1500 || mtu == 0 && d.Number("bsize") >= memifRoom) {
		d = d.with("rsize", 8)
	}
	// The driver garbles frames that span several buffers.
	if d.Option("bsize") == "" && (mtu == 0 || mtu > 1500) {
		d = d.with("bsize", memifRoom)
	}
	return d
}

func (d Device) completePacketRing(host Host, mtu int) (Device, error) {
	if d.Option("iface") == "" {
		return "", fmt.Errorf("%q names no interface; add iface=NAME", d)
	}
	link, err := host.Interface(d.Option("iface"))
	if err != nil {
		return "", err
	}
	frames := cmp.Or(d.Number("framecnt"), 512)
	switch {
	case link.Veth && frames <= 2048 && host.CanLock(2*frames*superRoom):
		return d.with("framesz", superRoom).with("blocksz", superRoom), nil
	case cmp.Or(mtu, link.MTU) > 1500 && d.Number("framesz") < JumboRoom:
		// Both rings must fit in the 8 MB that a user may usually lock.
		if !host.CanLock(2 * frames * JumboRoom) {
			frames = 384
		}
		return d.with("framesz", JumboRoom).with("blocksz", 4*JumboRoom).with("framecnt", (frames+3)/4*4), nil
	}
	return d, nil
}
