package transport

import (
	"errors"
	"fmt"
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// Probe is one padding packet of a measurement: what to send, then its fate.
type Probe struct {
	// Offset is its departure, from the start of the set. Offsets must not fall.
	Offset time.Duration
	// Size is on the wire. One too small to hold a packet is raised to the least that does.
	Size units.Bytes
	// TTL, when not zero, is its hop limit.
	TTL uint8

	// Sent is when it really left. Arrived is on the peer's clock, and holds if Stamped.
	Sent, Arrived units.Time
	// Lost means that it did not arrive. One that did lacks its stamp if an ACK was lost.
	Lost, Stamped bool
	// Spoiled means that Sent is not to be trusted.
	Spoiled bool
}

type probing struct {
	probes        []Probe
	sent, settled int
	start         units.Time // holds once one is sent
}

// SendProbes sends a set of probes, outside congestion control and ahead of
// the stream. It fills in their fates, and owns the slice while Probing is true.
func (c *Conn) SendProbes(probes []Probe) error {
	if c.state != open {
		return errors.Join(ErrClosed, c.err)
	}
	if c.Probing() {
		return errors.New("the last set of probes is still on its way")
	}
	previous := time.Duration(0)
	for i, p := range probes {
		if largest := units.Bytes(c.mtu.ceiling + packet.WireOverhead); p.Size > largest {
			return fmt.Errorf("probe %d takes %d bytes on the wire, and the MTU allows %d", i, p.Size, largest)
		}
		if p.Offset < previous {
			return fmt.Errorf("probe %d is due before the one ahead of it", i)
		}
		previous = p.Offset
	}
	c.probing = probing{probes: probes}
	c.Touch()
	return nil
}

// Probing reports whether the fate of some probe is still open.
func (c *Conn) Probing() bool { return c.state == open && c.probing.settled < len(c.probing.probes) }

func (p *probing) unsent() bool { return p.sent < len(p.probes) }

func (p *probing) nextAt(now units.Time) units.Time {
	if p.sent == 0 {
		return now
	}
	return p.start.Add(p.probes[p.sent].Offset)
}

func (c *Conn) sendProbes(horizon, until units.Time, out []packet.Packet) int {
	p := &c.probing
	if p.sent == 0 {
		p.start = horizon // as early as the port can be exact
	}
	n := 0
	for ; n < len(out) && p.unsent(); n++ {
		next := &p.probes[p.sent]
		at := p.start.Add(next.Offset)
		if at > until && p.sent > 0 {
			break
		}
		out[n].TTL, out[n].Exact = next.TTL, true
		c.emitPadding(&out[n], int(next.Size)-packet.WireOverhead, at, probe).offset = uint64(p.sent)
		p.sent++
	}
	return n
}

func (p *probing) settle(r *record) {
	result := &p.probes[r.offset]
	result.Size, result.Sent, result.Arrived = r.Size, r.Sent, r.Arrived
	result.Lost, result.Stamped, result.Spoiled = r.Lost, r.Stamped, r.Spoiled
	p.settled++
}
