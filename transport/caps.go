package transport

// Two things limit a connection's rate. Its cap, set by either end, paces it.
// A server's quota, which its connections share, stops them all once the last
// second is used up; it binds only while their caps add up to too much.

import (
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/quota"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// lowestCap keeps gaps well inside the idle time-out, whatever a peer asks.
	lowestCap = units.Kbps
	// openingCap holds in both directions from the handshake with a server that
	// has a quota until it has set the connection's caps. It is enough for a request.
	openingCap = 64 * units.Kbps
	// longestPacket is the most of its cap that one packet may take. A packet
	// leaves before it is paid for, and many connections may each have one due.
	longestPacket = 50 * time.Millisecond
)

// lowest returns the lower of two rates, where zero means no limit.
func lowest(a, b units.Rate) units.Rate {
	if a <= 0 || (b > 0 && b < a) {
		return b
	}
	return a
}

// SetMaxRate caps the wire rates at which this end sends and asks its peer to
// send. Zero means no cap.
func (c *Conn) SetMaxRate(send, receive units.Rate) {
	if receive != c.pace.receiveCap {
		c.pending |= sendRateCap
	}
	c.pace.sendCap, c.pace.receiveCap = send, receive
	c.updateMaxRate()
	c.Touch()
}

func (c *Conn) updateMaxRate() {
	if c.pace.cap = lowest(c.pace.sendCap, c.pace.peerCap); c.pace.cap > 0 {
		c.pace.cap = max(c.pace.cap, lowestCap)
	}
	c.path.MaxRate = lowest(c.pace.cap, c.endpoint.config.LinkRate)
}

// followCap stretches or shrinks what is left of the current gap when the cap
// has changed. Otherwise a packet sent under a high cap would be free.
func (c *Conn) followCap(now units.Time) {
	p := &c.pace
	if p.cap == p.gapCap {
		return
	}
	// A controller that was held far lower knows nothing of the path, and may have planned seconds ahead.
	if old := p.gapCap; old > 0 && p.rate >= old/2 && (p.cap == 0 || p.cap >= 4*old) && c.newController != nil && c.state == open {
		c.controller, c.flight.controlledFrom, p.uncapped = c.newController(), c.flight.next, 0
	}
	p.gapCap = p.cap
	rate, left := lowest(p.uncapped, p.cap), p.clock.At().Sub(now)
	if left <= 0 || p.rate <= 0 || rate == p.rate {
		return
	}
	p.clock.Reset(now)
	if rate > 0 {
		p.clock.Skip(float64(left) * float64(p.rate/rate))
	}
	p.rate = rate
}

// payForPadding makes data wait for the time that an unpaced packet takes at
// the cap, and returns that time.
func (c *Conn) payForPadding(now units.Time, size units.Bytes) time.Duration {
	p := &c.pace
	if p.cap <= 0 {
		return 0
	}
	p.clock.Reset(max(p.clock.At(), now))
	p.clock.Advance(size, p.cap)
	p.rate = lowest(p.uncapped, p.cap)
	return p.cap.TimeFor(size)
}

// cappedSize is the largest IP packet that the cap allows for data.
func (c *Conn) cappedSize() int {
	if c.pace.cap <= 0 {
		return packet.MaxMTU
	}
	return max(int(min(c.pace.cap, units.Gbps).BytesIn(longestPacket)), floorMTU)
}

// bill tells the quota of all that was sent since the last call. ACKs and other
// control packets are never held back, but data makes room for them.
func (c *Conn) bill(now units.Time) {
	if unbilled := c.wireSent - c.wireBilled; unbilled > 0 {
		c.terms.Sending.Spend(now, unbilled)
		c.wireBilled = c.wireSent
	}
}

// retryTime is when to ask a full quota again. Chance decides who asks first,
// which is fair among workers that know nothing of each other.
func (c *Conn) retryTime(now units.Time) units.Time {
	return quota.NextSlot(now).Add(time.Duration(c.random.Uint64() % uint64(quota.Slot/2)))
}
