package transport

import (
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/congestion"
)

// kind is what a sent packet was for.
type kind uint8

const (
	silent kind = iota // asks for no ACK
	control
	data
	probe
	mtuProbe
)

// maxSilentRecords bounds the answers that a peer can draw while it leaves an
// older packet unacknowledged. It is a second of ACKs at 50 Gb/s and MTU 1500.
const maxSilentRecords = 1 << 17

// silentLimit is lower for a stranger, since records take memory. Delivering
// data earns more, because a long, fast path has that many ACKs in flight.
func (c *Conn) silentLimit() int {
	if c.stranger() {
		return int(min(maxSilentRecords/16+c.receiver.Ready()/uint64(8*units.KiB), maxSilentRecords))
	}
	return maxSilentRecords
}

// record is one sent packet.
type record struct {
	congestion.Packet
	offset   uint64 // in the stream, or a probe's index
	length   uint16
	kind     kind
	controls controls
	acked    bool
}

// flight holds the records from the oldest unresolved packet to the newest.
// Packets resolve in order, so that controllers see trains whole.
type flight struct {
	ring         []record // its length is a power of two
	oldest, next uint64
	// intact is the lowest number whose record the ring may still hold.
	intact uint64
	// ackedEnd is one more than the highest number acknowledged.
	ackedEnd uint64
	// controlledFrom is the first number that the current controller was told of.
	controlledFrom uint64
	// pathFrom is the first number sent since the client last moved.
	pathFrom uint64
	// skipAt is the next number to leave out, and skipped the last, or zero.
	skipAt, skipped uint64

	outstanding            int // unresolved packets that asked for an ACK
	lastSent, waitingSince units.Time
	tailProbes, morePings  int

	// How far a packet may be overtaken before it counts as lost. Both grow
	// when one that was given up arrives after all (as in RFC 8985, 6.2).
	reorderPackets uint64
	reorderTime    time.Duration

	resolved []congestion.Packet // scratch
}

func newFlight() flight {
	return flight{ring: make([]record, 256), reorderPackets: firstReorderPackets}
}

func (f *flight) at(number uint64) *record { return &f.ring[number&uint64(len(f.ring)-1)] }

// holds reports whether a record, resolved or not, is still there.
func (f *flight) holds(number uint64) bool {
	return number >= f.intact && number < f.next && f.next-number <= uint64(len(f.ring))
}

func (f *flight) silentRecords() int { return int(f.next-f.oldest) - f.outstanding }

// push records the next packet. The record is valid until the next push.
func (f *flight) push(kind kind, at units.Time) *record {
	if f.next-f.oldest == uint64(len(f.ring)) {
		old := *f
		f.ring, f.intact = make([]record, 2*len(f.ring)), f.oldest
		for number := f.oldest; number < f.next; number++ {
			*f.at(number) = *old.at(number)
		}
	}
	r := f.at(f.next)
	*r = record{Packet: congestion.Packet{Planned: at, Sent: at}, kind: kind}
	f.next++
	switch {
	case kind != silent:
		if f.outstanding++; f.outstanding == 1 {
			f.waitingSince = at
		}
		f.lastSent = max(f.lastSent, at)
	case f.outstanding == 0:
		f.oldest = f.next
	}
	return r
}

// skipNumber leaves a packet number out. A peer that acknowledges it is
// claiming packets unseen, to draw a flood (RFC 9000, 21.4).
func (c *Conn) skipNumber() {
	c.flight.skipped = c.flight.next
	c.flight.push(silent, 0)
	c.flight.skipAt += c.skipDistance()
}

func (c *Conn) skipDistance() uint64 { return 2048 + c.random.Uint64()%8192 }

func (c *Conn) departed(d packet.Departure) {
	f := &c.flight
	number := f.next - (f.next-d.Tag)&(1<<tagNumberBits-1)
	if number >= f.oldest && number < f.next {
		r := f.at(number)
		r.Sent, r.Spoiled = d.At, d.Spoiled
		f.lastSent = max(f.lastSent, d.At)
	}
}
