// Package rawsock is a port that carries whole Ethernet frames over Linux
// packet sockets. Frames come out as they would be on a wire, whatever offloads
// are on: cut to size, with finished checksums and with their VLAN tags.
package rawsock

import (
	"errors"
	"fmt"
	"net"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// largestMTU is what a receive slot of one ring block can hold, with room to spare.
const largestMTU = 65535

type socketPort struct {
	name       string
	index, mtu int
	in         receiver
	out        sender
	// twin is the other port of a pair, or nil.
	twin *socketPort
	// broken is what went wrong during Wait, for the next Poll to return.
	broken error

	wakeLock sync.Mutex
	wakeFD   int
}

// Open returns a port on the named interface, which is promiscuous until the
// port is closed. It needs CAP_NET_RAW. Frames that this host itself sends on
// the interface are not received.
func Open(name string) (port.Port, error) {
	p, err := open(name)
	if err != nil {
		return nil, err
	}
	return p, nil
}

// OpenPair opens two interfaces of equal MTU for one goroutine that forwards
// between them: Wait on either port also returns when frames reach the other.
func OpenPair(first, second string) (a, b port.Port, err error) {
	if first == second {
		return nil, nil, fmt.Errorf("both sides are %q; name two different interfaces", first)
	}
	one, err := open(first)
	if err != nil {
		return nil, nil, err
	}
	other, err := open(second)
	if err != nil {
		return nil, nil, errors.Join(err, one.Close())
	}
	if one.mtu != other.mtu {
		err = fmt.Errorf("%s has MTU %d and %s has %d, so large frames would vanish; run: ip link set dev %s mtu %d",
			first, one.mtu, second, other.mtu, second, one.mtu)
		return nil, nil, errors.Join(err, one.Close(), other.Close())
	}
	one.twin, other.twin = other, one
	return one, other, nil
}

func open(name string) (*socketPort, error) {
	device, err := net.InterfaceByName(name)
	switch {
	case err != nil:
		return nil, fmt.Errorf("no interface named %q; `ip link` lists them", name)
	case len(device.HardwareAddr) != 6:
		return nil, fmt.Errorf("%s is not an Ethernet interface", name)
	case device.Flags&net.FlagUp == 0:
		return nil, fmt.Errorf("%s is down; run: ip link set dev %s up", name, name)
	}
	p := &socketPort{name: name, index: device.Index, mtu: min(device.MTU, largestMTU), wakeFD: -1}
	p.in.fd, p.out.fd = -1, -1
	frameLimit := p.mtu + ether.HeaderLen + 2*ether.TagLen
	if err = p.out.open(p.index, frameLimit); err == nil {
		err = p.in.open(p.index, frameLimit)
	}
	if err == nil {
		p.wakeFD, err = unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open %s: %w", name, err), p.Close())
	}
	return p, nil
}

func packetSocket() (int, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if errors.Is(err, unix.EPERM) {
		return -1, fmt.Errorf("packet sockets need root or CAP_NET_RAW; run this under sudo: %w", err)
	}
	return fd, err
}

// growBuffer settles for the system's limit where it may not be exceeded. A
// buffer that proves too small shows in the drop counters.
func growBuffer(fd, forced, plain, size int) {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, size) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, plain, size)
	}
}

func (p *socketPort) Info() port.Info {
	return port.Info{
		IO: "packet", Pacing: "timer", Stamp: packet.StampKernel, MTU: p.mtu,
		SendDrops: p.out.drops, ReceiveDrops: p.in.dropped(),
	}
}

// Drops gives the part of SendDrops that has a known cause, named as on a DPDK port.
func (p *socketPort) Drops() map[string]uint64 {
	return map[string]uint64{"link_down": p.out.downDrops}
}

func (p *socketPort) Now() units.Time { return monotonic() }

func (p *socketPort) Reserve(out []packet.Packet) int { return p.out.reserve(out) }

func (p *socketPort) Send(out []packet.Packet) error {
	p.out.enqueue(out)
	return p.flush()
}

func (p *socketPort) flush() error {
	if p.broken != nil {
		return p.broken
	}
	if err := p.out.flush(); err != nil {
		p.broken = fmt.Errorf("%s: %w", p.name, err)
	}
	return p.broken
}

func (p *socketPort) Poll(in []packet.Packet, left []packet.Departure) (arrived, departed int, err error) {
	if err := p.flush(); err != nil {
		return 0, 0, err
	}
	return p.in.poll(in), p.out.report(left), nil
}

func (p *socketPort) Close() error {
	p.wakeLock.Lock()
	defer p.wakeLock.Unlock()
	var err error
	if p.wakeFD >= 0 && p.broken == nil {
		err = p.out.flush()
	}
	if p.twin != nil {
		p.twin.twin, p.twin = nil, nil
	}
	if p.in.ring != nil {
		err = errors.Join(err, unix.Munmap(p.in.ring))
		p.in.ring = nil
	}
	for _, fd := range []*int{&p.wakeFD, &p.in.fd, &p.out.fd} {
		if *fd >= 0 {
			err = errors.Join(err, unix.Close(*fd))
			*fd = -1
		}
	}
	p.broken = net.ErrClosed
	return err
}
