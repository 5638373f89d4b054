// Package udp is the port on ordinary UDP sockets. It needs no privileges.
//
// The kernel stamps arrivals and departures. Gaps are made by a timer: the
// port sleeps through a long gap, and spins through its last stretch only for
// an exact packet. Other packets may wait a moment to share one send.
package udp

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// lookahead covers a wake-up and the spin that follows it.
	lookahead = 250 * time.Microsecond
	// batchTime is the span of a TSO burst in Linux's TCP.
	batchTime = time.Millisecond
	// minMTU is the size that every IPv4 host must accept.
	minMTU = 576
	// maxQueues is what one steering byte can tell apart.
	maxQueues = 256
)

// Config says how to open a port. The zero Config is a client on a free port.
type Config struct {
	// Listen is the local address. Without an IP address, or with "::", the port
	// takes IPv4 and IPv6 on every interface. Port zero picks a free one.
	Listen netip.AddrPort
	// Peer, if set, is whom the port will mostly talk to. The route to it gives
	// the MTU and the link rate.
	Peer netip.Addr
	// MTU caps the size of IP packets. Zero means 9000.
	MTU int
	// LinkRate, if not zero, replaces the rate that the interface reports.
	LinkRate units.Rate
	// Queues is the number of ports that share the address; zero means one. A
	// packet goes to the port that its second payload byte, modulo Queues, names.
	Queues int
	// NoGSO sends every packet on its own. A GSO super-packet crosses a veth
	// whole, and a program that reads raw frames there may not cope.
	NoGSO bool
	// NoIPv4 keeps a port on every interface to IPv6.
	NoIPv4 bool
}

// Open binds the address and returns one port for each queue, or a single port
// if the kernel cannot steer packets among several.
func Open(config Config) ([]port.Port, error) {
	if config.Queues < 0 || config.Queues > maxQueues {
		return nil, fmt.Errorf("%d queues: a UDP port has 1 to %d", config.Queues, maxQueues)
	}
	info, link, err := describe(config)
	if err != nil {
		return nil, err
	}
	sockets, err := bindGroup(config.Listen, max(config.Queues, 1), config.NoIPv4)
	if err != nil {
		return nil, err
	}
	ports := make([]port.Port, 0, len(sockets))
	for i, s := range sockets {
		p, err := newPort(s, info, config)
		if err != nil {
			for _, opened := range ports {
				_ = opened.Close()
			}
			closeAll(sockets[i:])
			return nil, err
		}
		p.link, p.queuesAsked, p.queues = link, config.Queues, len(sockets)
		ports = append(ports, p)
	}
	return ports, nil
}

// LocalAddr returns the address that a port from Open is bound to, and the
// zero address for any other port.
func LocalAddr(p port.Port) netip.AddrPort {
	if own, ok := p.(*socketPort); ok {
		return own.local
	}
	return netip.AddrPort{}
}

func describe(config Config) (info port.Info, first link, err error) {
	info = port.Info{IO: "udp", Pacing: "timer", Stamp: packet.StampKernel, MTU: packet.MaxMTU, Lookahead: lookahead, Batch: batchTime}
	if config.MTU != 0 {
		if config.MTU < minMTU || config.MTU > packet.MaxMTU {
			return info, first, fmt.Errorf("MTU %d is outside %d to %d", config.MTU, minMTU, packet.MaxMTU)
		}
		info.MTU = config.MTU
	}
	if config.Peer.IsValid() {
		var mtu int
		if mtu, first, err = routeTo(config.Peer.Unmap()); err != nil {
			return info, first, err
		}
		info.MTU = min(info.MTU, mtu)
	}
	switch {
	case config.LinkRate > 0:
		info.LinkRate = config.LinkRate
	case !first.virtual:
		info.LinkRate = first.speed
	}
	return info, first, nil
}

type socketPort struct {
	socket
	info    port.Info
	closed  bool
	wall    wallClock
	zones   zones
	origins *origins // nil unless the port listens on every address
	sleeper *sleeper
	link    link
	// queues is the size of the port's group, which may be less than was asked for.
	queues, queuesAsked int

	sender
	receiver
	intake intake
	reports
}

func newPort(s socket, info port.Info, config Config) (*socketPort, error) {
	sleeper, err := newSleeper()
	if err != nil {
		return nil, err
	}
	p := &socketPort{socket: s, info: info, sleeper: sleeper}
	p.wall.calibrate()
	if !s.stamps {
		p.info.Stamp = packet.StampUser
	}
	// A client leaves its address to the route, which may change under it.
	if s.local.Addr().IsUnspecified() && (config.Listen.Port() != 0 || !config.Peer.IsValid()) {
		p.origins = newOrigins()
	}
	p.sender.init(s, info.MTU, s.offersGSO() && !config.NoGSO)
	p.receiver.init()
	p.intake.init(s)
	p.reports.init()
	return p, nil
}

func (p *socketPort) Now() units.Time { return now() }

func (p *socketPort) Info() port.Info {
	if !p.closed {
		p.info.ReceiveDrops = p.overflows()
	}
	return p.info
}

// NominalRate returns the speed that the NIC towards the peer claims, or zero.
// Unlike Info.LinkRate it is no limit, since a virtual NIC may go faster.
func (p *socketPort) NominalRate() units.Rate { return p.link.speed }

// Warnings says what the kernel refused that a server needs to be fast.
func (p *socketPort) Warnings() (warnings []string) {
	if got := p.smallerBuffer(); got < bufferSize {
		warnings = append(warnings, fmt.Sprintf("a socket buffer has only %v, so fast transfers will lose packets; "+
			"run on the host: sudo sysctl -w net.core.rmem_max=%[2]d net.core.wmem_max=%[2]d", got, bufferSize))
	}
	if p.queues < p.queuesAsked {
		warnings = append(warnings, fmt.Sprintf("this kernel cannot steer packets among sockets, so there is one worker instead of %d", p.queuesAsked))
	}
	return warnings
}

func (p *socketPort) Poll(in []packet.Packet, left []packet.Departure) (arrived, departed int, err error) {
	if p.closed {
		return 0, 0, errClosed
	}
	p.flush(false)
	departed = p.departures.drain(left)
	// An answer must not overtake the report of the packet that it answers.
	if len(left) == 0 || p.departures.empty() {
		arrived = p.receive(in)
	}
	return arrived, departed, nil
}

var errClosed = errors.New("the UDP port is closed")

func (p *socketPort) Close() error {
	if p.closed {
		return nil
	}
	p.flush(true)
	p.Info()
	p.closed = true
	p.sleeper.close()
	closeAll(p.sources[1:])
	return unix.Close(p.fd)
}
