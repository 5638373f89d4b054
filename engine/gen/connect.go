package gen

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
)

// framePort is what a raw port adds.
type framePort interface {
	MAC() net.HardwareAddr
	LocalAddr() netip.AddrPort
}

// resolver is a raw port that can find a next hop.
type resolver interface {
	Resolve(ctx context.Context, to netip.Addr) (net.HardwareAddr, error)
}

// socketPort is what the UDP port adds.
type socketPort interface {
	AddSource(local netip.AddrPort) (int, error)
	SendFrom(out []packet.Packet, sources []int) error
	Refusals() (bounced uint64, reason error)
}

// ability finds a method that only some ports have, in p or in a port that it wraps.
func ability[T any](p port.Port) (T, bool) {
	found, ok := p.(T)
	if wrapper, wraps := p.(interface{ Unwrap() port.Port }); !ok && wraps {
		return ability[T](wrapper.Unwrap())
	}
	return found, ok
}

// A raw port with no address sends from the ranges set aside for benchmarks
// (RFC 2544 and RFC 5180), and from the first dynamic ports.
var benchmark4, benchmark6 = netip.MustParseAddr("198.18.0.1"), netip.MustParseAddr("2001:2::1")

const firstDynamicPort = 49152

// Runs are numbered from a random start, so that no two of one process are alike.
var (
	firstRun = uint16(rand.Uint32())
	runs     atomic.Uint32
)

// connect gives every stream its headers, or its socket.
func (g *Generator) connect(ctx context.Context, p port.Port) error {
	g.runID = firstRun + uint16(runs.Add(1))
	sources := map[netip.AddrPort]int{}
	nextHops := map[netip.Addr]net.HardwareAddr{}
	frames, isRaw := ability[framePort](p)
	socket, isSocket := p.(socketPort)
	for i, s := range g.streams {
		id := uint16(i)
		if !g.paced {
			id |= unpacedFlag
		}
		putIdentity(s.marker[:], g.runID, id)
		var err error
		switch {
		case g.raw && isRaw:
			err = s.connectRaw(ctx, frames, uint16(firstDynamicPort+i), nextHops)
		case !g.raw && isSocket:
			// A flow that asks for no source still goes if the process is out of files.
			if err = s.connectSocket(socket, sources); errors.Is(err, syscall.EMFILE) && !s.flow.From.IsValid() && s.flow.FromPort == 0 {
				s.sources, g.sharing, err = []int{0}, g.sharing+1, nil
			}
		default:
			err = errors.New("the port is neither a UDP socket nor a raw port")
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// connectSocket opens a socket for each of the stream's sources. Only flows that
// name the same address and port share one; opened holds those.
func (s *stream) connectSocket(p socketPort, opened map[netip.AddrPort]int) (err error) {
	f := &s.flow
	if s.id == 0 && !f.From.IsValid() && f.FromPort == 0 {
		s.sources = []int{0} // the port's own
		return nil
	}
	for addr := range uint32(f.count(fromAddr)) {
		for port := range uint16(f.count(fromPort)) {
			from := netip.AddrPortFrom(addrPlus(f.From, addr), f.FromPort+port)
			source, known := opened[from]
			if !known || f.FromPort == 0 {
				if source, err = p.AddSource(from); err != nil {
					return fmt.Errorf("the source of flow %s: %w", f.Name, err)
				}
				if source > maxFlows {
					return fmt.Errorf("the flows have more than %d source addresses and ports, each of which takes a socket; use --tx or --io dpdk", maxFlows)
				}
				opened[from] = source
			}
			s.sources = append(s.sources, source)
		}
	}
	return nil
}

func (s *stream) connectRaw(ctx context.Context, p framePort, ownPort uint16, nextHops map[netip.Addr]net.HardwareAddr) (err error) {
	f := &s.flow
	s.nextHop, _ = net.ParseMAC(f.DstMAC)
	if f.verbatim() {
		s.addressFrames(p.MAC())
		return nil
	}
	if s.nextHop == nil {
		finder, ok := p.(resolver)
		if !ok {
			return fmt.Errorf("the port cannot find the next hop to %v; name it with --dst-mac", f.To)
		}
		if nextHops[f.To] == nil {
			if nextHops[f.To], err = finder.Resolve(ctx, f.To); err != nil {
				return fmt.Errorf("%w; --dst-mac names the next hop without asking", err)
			}
		}
		s.nextHop = nextHops[f.To]
	}
	own := p.LocalAddr().Addr()
	if !own.IsValid() || own.IsUnspecified() || own.Is4() != f.To.Is4() {
		if own = benchmark4; f.To.Is6() {
			own = benchmark6
		}
	}
	from := netip.AddrPortFrom(cmp.Or(f.From, own), cmp.Or(f.FromPort, ownPort))
	s.template, err = newTemplate(f, from, p.MAC(), s.nextHop, s.marker[:])
	s.template.noise, s.firstTemplate = s.noise, s.template
	return err
}
