package demo

import (
	"encoding/binary"
	"errors"
	"net/netip"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/engine/udp"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const trailer = 8

// timedSocket puts a loopback socket on the wire's clock. Packets go at once,
// each with its time in a trailer, which the other socket makes its stamp.
type timedSocket struct {
	port.Port
	other *timedSocket
	// remote is the host that arrivals seem to come from.
	remote netip.AddrPort
	now    units.Time
	// unread counts packets on their way here, to save polling for none.
	unread int
	left   []packet.Departure
}

// SocketEnd returns an End made of two UDP sockets on loopback, and the function
// that closes them. Its host talks only to remote, which need not exist.
func SocketEnd(remote netip.AddrPort, mtu int) (End, func(), error) {
	var sockets [2]*timedSocket
	for i := range sockets {
		ports, err := udp.Open(udp.Config{Listen: netip.MustParseAddrPort("127.0.0.1:0"), MTU: mtu, LinkRate: Rate})
		if err != nil {
			if i > 0 {
				err = errors.Join(err, sockets[0].Close())
			}
			return End{}, nil, err
		}
		sockets[i] = &timedSocket{Port: ports[0], remote: remote}
	}
	host, wire := sockets[0], sockets[1]
	host.other, wire.other = wire, host
	end := End{
		Host: host, Wire: wire,
		Measure: func(data []byte) link.Frame { return link.Frame{Size: packet.WireSize(len(data), remote)} },
		Advance: func(now units.Time) { host.now, wire.now = now, now },
	}
	return end, func() { _, _ = host.Close(), wire.Close() }, nil
}

func (s *timedSocket) Now() units.Time { return s.now }

func (s *timedSocket) Info() port.Info {
	info := s.Port.Info()
	info.MTU, info.Stamp, info.Lookahead = info.MTU-trailer, packet.StampEmulated, 3*Tick
	return info
}

func (s *timedSocket) Reserve(out []packet.Packet) int {
	n := s.Port.Reserve(out)
	for i := range out[:n] {
		out[i].Data = out[i].Data[:len(out[i].Data)-trailer]
	}
	return n
}

func (s *timedSocket) Send(out []packet.Packet) error {
	to := udp.LocalAddr(s.other.Port)
	for i, p := range out {
		if p.Peer.IsValid() { // from the host, which cannot send in the past
			p.At = max(p.At, s.now)
		}
		if p.Tag != 0 {
			s.left = append(s.left, packet.Departure{Tag: p.Tag, At: p.At})
		}
		out[i] = packet.Packet{Data: binary.BigEndian.AppendUint64(p.Data, uint64(p.At)), Peer: to}
	}
	s.other.unread += len(out)
	return s.Port.Send(out)
}

func (s *timedSocket) Poll(in []packet.Packet, left []packet.Departure) (arrived, departed int, err error) {
	departed = copy(left, s.left)
	s.left = s.left[:copy(s.left, s.left[departed:])]
	if s.unread == 0 {
		return 0, departed, nil
	}
	n, _, err := s.Port.Poll(in, nil)
	from := udp.LocalAddr(s.other.Port)
	for _, p := range in[:n] {
		if size := len(p.Data) - trailer; size >= 0 && p.Peer == from {
			at := units.Time(binary.BigEndian.Uint64(p.Data[size:]))
			in[arrived] = packet.Packet{Data: p.Data[:size], Peer: s.remote, At: at, Stamp: packet.StampEmulated}
			arrived++
		}
	}
	s.unread -= arrived
	return arrived, departed, err
}
