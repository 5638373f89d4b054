package gen

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
)

// framePort is what a raw port adds.
type framePort interface {
	MAC() net.HardwareAddr
	LocalAddr() netip.AddrPort
	Resolve(ctx context.Context, to netip.Addr) (net.HardwareAddr, error)
}

// socketPort is what the UDP port adds.
type socketPort interface {
	AddSource(local netip.AddrPort) (int, error)
	SendFrom(out []packet.Packet, sources []int) error
	Refusals() (bounced uint64, reason error)
}

// A raw port with no address sends from the ranges set aside for benchmarks
// (RFC 2544 and RFC 5180), and from the first dynamic ports.
var benchmark4, benchmark6 = netip.MustParseAddr("198.18.0.1"), netip.MustParseAddr("2001:2::1")

const firstDynamicPort = 49152

// connect gives every stream its headers, or its socket.
func (g *Generator) connect(ctx context.Context, p port.Port) error {
	run := uint16(rand.Uint32())
	sources := map[netip.AddrPort]int{{}: 0}
	nextHops := map[netip.Addr]net.HardwareAddr{}
	frames, isRaw := p.(framePort)
	socket, isSocket := p.(socketPort)
	for i, s := range g.streams {
		id := uint16(i)
		if !g.paced {
			id |= unpacedFlag
		}
		putIdentity(s.marker[:], run, id)
		var err error
		switch {
		case g.raw && isRaw:
			err = s.connectRaw(ctx, frames, uint16(firstDynamicPort+i), nextHops)
		case !g.raw && isSocket:
			err = s.connectSocket(socket, sources)
		default:
			err = errors.New("the port is neither a UDP socket nor a raw port")
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *stream) connectSocket(p socketPort, sources map[netip.AddrPort]int) (err error) {
	from := netip.AddrPortFrom(s.flow.From, s.flow.FromPort)
	if source, known := sources[from]; known {
		s.source = source
		return nil
	}
	if s.source, err = p.AddSource(from); err != nil {
		return fmt.Errorf("the source of flow %s: %w", s.flow.Name, err)
	}
	sources[from] = s.source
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
		if nextHops[f.To] == nil {
			if nextHops[f.To], err = p.Resolve(ctx, f.To); err != nil {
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
	return err
}
