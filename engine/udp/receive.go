package udp

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// inboxStride holds the largest super-packet. It is off a power of two so that
// the buffers start in different cache sets.
const inboxStride = 1<<16 + 5*64

// receiver reads messages in batches and cuts GRO super-packets back into packets.
type receiver struct {
	inbox     [port.Batch]message
	envelopes [port.Batch]envelope
	vectors   [port.Batch]unix.Iovec
	memory    []byte
	// inbox[opened:filled] is yet to be handed out; it was read at readAt.
	opened, filled int
	readAt         units.Time
	// appetite is how many messages to read at once: few if they are large, so
	// that they are still in the cache when their turn comes.
	appetite, asked int

	// rest is what remains of the open message, in packets of segment bytes.
	rest    packet.Packet
	segment int
}

func (r *receiver) init() {
	r.memory = make([]byte, len(r.inbox)*inboxStride)
	r.appetite = len(r.inbox)
	for i := range r.inbox {
		r.vectors[i].Base = &r.memory[i*inboxStride]
		r.vectors[i].SetLen(inboxStride)
		r.inbox[i].Iov, r.inbox[i].Iovlen = &r.vectors[i], 1
		r.inbox[i].point(&r.envelopes[i])
		r.inbox[i].expect()
	}
}

func (r *receiver) holdsArrivals() bool { return len(r.rest.Data) > 0 || r.opened < r.filled }

func (p *socketPort) receive(in []packet.Packet) (n int) {
	if len(in) > 0 && !p.holdsArrivals() {
		p.read()
	}
	for ; n < len(in) && p.holdsArrivals(); n++ {
		if len(p.rest.Data) == 0 {
			p.openMessage()
		}
		size := min(p.segment, len(p.rest.Data))
		in[n] = p.rest
		in[n].Data, p.rest.Data = p.rest.Data[:size:size], p.rest.Data[size:]
	}
	return n
}

func (p *socketPort) read() {
	n, errno := transfer(unix.SYS_RECVMMSG, p.fd, p.inbox[:p.appetite], 0)
	if errno != 0 && errno != unix.EAGAIN {
		// An ICMP error fails one call, however many packets wait behind it.
		p.readReports(p.fd)
		n, _ = transfer(unix.SYS_RECVMMSG, p.fd, p.inbox[:p.appetite], 0)
	}
	p.opened, p.filled, p.asked = 0, n, p.appetite
	if n > 0 {
		const cacheBudget = 256 << 10
		p.readAt = p.wall.follow()
		p.appetite = min(cacheBudget/int(p.inbox[n-1].length+1), len(p.inbox))
		for i := range n {
			p.intake.bytes += units.Bytes(p.inbox[i].length)
		}
		p.intake.measure(p.readAt)
	}
}

func (p *socketPort) openMessage() {
	m := &p.inbox[p.opened]
	p.rest = packet.Packet{
		Data: p.memory[p.opened*inboxStride:][:m.length],
		Peer: p.envelopes[p.opened].name.get(&p.zones),
		At:   p.readAt,
	}
	p.segment = int(m.length)
	for header := range m.controls {
		switch {
		case is(header, unix.SOL_SOCKET, unix.SO_TIMESTAMPING):
			p.rest.At = min(p.wall.monotonic(valueOf[unix.Timespec](header)), p.readAt)
			p.rest.Stamp = packet.StampKernel
		case is(header, unix.SOL_UDP, unix.UDP_GRO):
			p.segment = max(int(*valueOf[int32](header)), 1)
		case p.origins == nil:
		case is(header, unix.SOL_IP, unix.IP_PKTINFO):
			p.origins.remember(p.rest.Peer, netip.AddrFrom4(valueOf[unix.Inet4Pktinfo](header).Spec_dst))
		case is(header, unix.SOL_IPV6, unix.IPV6_PKTINFO):
			if local := netip.AddrFrom16(valueOf[unix.Inet6Pktinfo](header).Addr); !local.Is4In6() && !local.IsMulticast() {
				p.origins.remember(p.rest.Peer, local)
			}
		}
	}
	m.expect()
	p.opened++
}
