package udp

import (
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// queueLength holds the lookahead's worth of 1500-byte packets at 25 Gb/s.
	queueLength = 512
	// linger is the longest that a packet, unless it is exact, waits for others
	// to share its send. A send and a wake-up cost the same for 1 packet or 40.
	linger = 80 * time.Microsecond
)

// sender queues packets until their time.
type sender struct {
	queue      [queueLength]queued
	head, tail uint
	buffers    []byte
	size       int // of a buffer
	stride     int // from one buffer to the next
	// sources are the sockets to send from, the port's own first.
	sources    []socket
	gso        bool
	withoutGSO gsoRefusals
	// blocked means that the socket of the first packet has no room for it.
	blocked bool

	outbox  [port.Batch]message
	parcels [port.Batch]parcel
	pieces  [queueLength]unix.Iovec
}

type queued struct {
	packet.Packet
	source int
	// split means that the packet was refused as part of a super-packet.
	split bool
}

func (s *sender) init(own socket, mtu int, gso bool) {
	const cacheLine = 64
	s.size = mtu - packet.HeaderLen(netip.AddrPort{})
	s.stride = (s.size + cacheLine - 1) / cacheLine * cacheLine
	s.buffers = make([]byte, queueLength*s.stride)
	s.sources, s.gso = []socket{own}, gso
	for i := range s.outbox {
		s.outbox[i].point(&s.parcels[i].envelope)
	}
}

func (s *sender) waiting() int { return int(s.tail - s.head) }

// at returns the packet i places from the front of the queue.
func (s *sender) at(i int) *queued { return &s.queue[(s.head+uint(i))%queueLength] }

func (p *socketPort) Reserve(out []packet.Packet) int {
	if p.waiting() == 0 {
		// Starting over reuses the buffers that are in the cache.
		p.head, p.tail = 0, 0
	}
	n := min(len(out), queueLength-p.waiting())
	for i := range n {
		start := int((p.tail+uint(i))%queueLength) * p.stride
		out[i] = packet.Packet{Data: p.buffers[start : start+p.size : start+p.size]}
	}
	return n
}

func (p *socketPort) Send(out []packet.Packet) error { return p.SendFrom(out, nil) }

// AddSource opens another address to send from, and returns its number for
// SendFrom. Nothing is received on it.
func (p *socketPort) AddSource(local netip.AddrPort) (int, error) {
	s, err := bind(local, false, false)
	if err != nil {
		return 0, err
	}
	_ = unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 64<<10)
	p.sources = append(p.sources, s)
	return len(p.sources) - 1, nil
}

// SendFrom is Send with each packet's source; zero is the port's own address.
func (p *socketPort) SendFrom(out []packet.Packet, sources []int) error {
	if p.closed {
		return errClosed
	}
	for i := range out {
		slot := &p.queue[p.tail%queueLength]
		slot.Packet, slot.source, slot.split = out[i], 0, false
		if sources != nil {
			slot.source = sources[i]
		}
		p.tail++
	}
	p.flush(false)
	return nil
}

// release returns when the front of the queue should be sent, and whether that
// instant must be met exactly. A packet lingers only for company that is queued.
func (s *sender) release() (at units.Time, exact bool) {
	if s.waiting() == 0 {
		return units.Never, false
	}
	first := s.at(0)
	if at = first.At; first.Exact {
		return at, true
	}
	for i := 1; i < min(s.waiting(), maxSegments); i++ {
		next := s.at(i)
		if next.Exact || next.At > first.At.Add(linger) {
			break
		}
		at = max(at, next.At)
	}
	return at, false
}
