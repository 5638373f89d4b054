package transport

import (
	"errors"
	"fmt"
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/quota"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/internal/wire"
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
	unsentBytes   units.Bytes
	// While running, offsets count from start. Until then the set waits for room
	// under the caps: it looks again at retryAt, and at patience takes what there is.
	running                  bool
	start, retryAt, patience units.Time
}

// SendProbes sends a set of probes, outside congestion control and ahead of
// the stream. It fills in their fates, and owns the slice while Probing is true.
//
// A rate cap never slows a train: the set waits until the last second has room
// for it. One too large for any second pauses where the room ends.
func (c *Conn) SendProbes(probes []Probe) error {
	if c.state != open {
		return errors.Join(ErrClosed, c.err)
	}
	if c.Probing() {
		return errors.New("the last set of probes is still on its way")
	}
	previous, bytes := time.Duration(0), units.Bytes(0)
	for i, p := range probes {
		if largest := units.Bytes(c.mtu.ceiling + packet.WireOverhead); p.Size > largest {
			return fmt.Errorf("probe %d takes %d bytes on the wire, and the MTU allows %d", i, p.Size, largest)
		}
		if p.Offset < previous {
			return fmt.Errorf("probe %d is due before the one ahead of it", i)
		}
		previous, bytes = p.Offset, bytes+c.probeSize(&p)
	}
	c.probing = probing{probes: probes, unsentBytes: bytes}
	c.Touch()
	return nil
}

// Probing reports whether the fate of some probe is still open.
func (c *Conn) Probing() bool { return c.state == open && c.probing.settled < len(c.probing.probes) }

func (p *probing) unsent() bool { return p.sent < len(p.probes) }

// probeSize is what a probe takes on the wire.
func (c *Conn) probeSize(p *Probe) units.Bytes {
	return max(p.Size, packet.WireSize(wire.Overhead+1, c.peer))
}

func (p *probing) nextAt(now units.Time) units.Time {
	if !p.running {
		return max(p.retryAt, now)
	}
	return p.start.Add(p.probes[p.sent].Offset)
}

// probeRoom returns the bytes that the connection's cap and the server's quota both allow now.
func (c *Conn) probeRoom(now units.Time) units.Bytes {
	c.probed.Set(c.pace.cap)
	own, _ := c.probed.Room(now)
	shared, _ := c.terms.Sending.Room(now)
	return min(own, shared)
}

// startProbes reports whether the rest of the set may begin to leave.
func (c *Conn) startProbes(horizon units.Time, room units.Bytes) bool {
	p := &c.probing
	if p.patience == 0 {
		p.patience = horizon.Add(time.Second + 2*quota.Slot)
	}
	if room <= 0 || (room < p.unsentBytes && horizon < p.patience) {
		p.retryAt = c.retryTime(horizon)
		return false
	}
	p.running, p.patience, p.start = true, 0, horizon // as early as the port can be exact
	if p.sent > 0 {
		p.start = horizon.Add(-p.probes[p.sent].Offset)
	}
	return true
}

func (c *Conn) sendProbes(horizon, until units.Time, out []packet.Packet) int {
	p, room := &c.probing, c.probeRoom(horizon)
	starting := !p.running
	if starting && !c.startProbes(horizon, room) {
		return 0
	}
	n, spent := 0, units.Bytes(0)
	for ; n < len(out) && p.unsent(); n++ {
		next := &p.probes[p.sent]
		at := p.start.Add(next.Offset)
		if at > until && (n > 0 || !starting) {
			break
		}
		if spent >= room {
			p.running, p.retryAt = false, c.retryTime(horizon)
			break
		}
		out[n].TTL, out[n].Exact = next.TTL, true
		sent := c.emitPadding(&out[n], int(next.Size)-packet.WireOverhead, at, probe)
		sent.offset, spent = uint64(p.sent), spent+sent.Size
		p.sent++
	}
	p.unsentBytes -= spent
	c.probed.Spend(horizon, spent)
	return n
}

func (p *probing) settle(r *record) {
	result := &p.probes[r.offset]
	result.Size, result.Sent, result.Arrived = r.Size, r.Sent, r.Arrived
	result.Lost, result.Stamped, result.Spoiled = r.Lost, r.Stamped, r.Spoiled
	p.settled++
}
