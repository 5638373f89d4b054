package transport

// The path MTU is found with padded packets, not ICMP, after RFC 8899.

import (
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// startMTU is assumed until a larger size is confirmed; floorMTU, after even that failed.
	startMTU = 1280
	floorMTU = 576
	// mtuRounds is how often a size is tried, since a probe may be lost by chance.
	mtuRounds = 3
	// mtuRest is the time between searches while the path carries less than both ends could.
	mtuRest = 30 * time.Second
	// blackHoleRounds is how many flights of large packets must vanish in a row.
	blackHoleRounds = 3
)

// mtuLadder holds the sizes that are common on real paths, largest first.
var mtuLadder = [...]int{9000, 8900, 8500, 4000, 2000, 1500, 1492, 1450, 1420, 1400, 1360, 1280, 1200, 1000}

// mtuSearch tries the ceiling alone, then every lower rung at once, so a search takes two round trips.
type mtuSearch struct {
	size, ceiling int
	next          int // the size to send, or zero
	round         int
	inFlight      int
	wake          units.Time

	failedRounds int
	roundStart   units.Time
}

// mtuDeadline is never while the cap would allow no larger packet anyway.
func (c *Conn) mtuDeadline() units.Time {
	if c.mtu.next == 0 || c.cappedSize() <= c.mtu.size {
		return units.Never
	}
	return c.mtu.wake
}

// searchingMTU reports whether the size may still rise within a few round trips.
func (c *Conn) searchingMTU() bool {
	return c.mtu.size < min(c.mtu.ceiling, c.cappedSize()) && c.mtu.round < mtuRounds
}

func (c *Conn) setMTU(size int) {
	c.mtu.size, c.path.PacketSize = size, units.Bytes(size+packet.WireOverhead)
}

// searchMTU goes back to a safe size and searches upward from it.
func (c *Conn) searchMTU(now units.Time, safe int) {
	c.setMTU(safe)
	m := &c.mtu
	m.round, m.failedRounds, m.wake, m.next = 0, 0, now, 0
	if safe < m.ceiling {
		m.next = m.ceiling
	}
}

func (c *Conn) sendMTUProbe(now units.Time, out *packet.Packet) (sent bool) {
	m := &c.mtu
	if _, room := c.terms.Sending.Room(now); room <= 0 {
		m.wake = c.retryTime(now)
		return false
	}
	m.round %= mtuRounds
	size := m.next
	m.wake = now.Add(c.payForPadding(now, c.emitPadding(out, size, now, mtuProbe).Size))
	m.inFlight++
	m.next = 0
	for _, rung := range mtuLadder {
		if m.round > 0 && rung < size && rung > m.size {
			m.next = rung
			return true
		}
	}
	c.pending |= sendPing // its ACK shows the probes' loss without a time-out
	return true
}

func (c *Conn) settleMTUProbe(now units.Time, r *record) {
	m := &c.mtu
	if !r.Lost {
		c.setMTU(max(m.size, int(r.Size)-packet.WireOverhead))
	}
	if m.inFlight--; m.inFlight > 0 || m.next != 0 || m.size >= m.ceiling {
		return
	}
	m.next, m.wake = m.ceiling, max(m.wake, now)
	if m.round++; m.round == mtuRounds {
		m.wake = now.Add(mtuRest)
	}
}

// watchForBlackHole falls back when large packets keep vanishing although small
// ones pass. A false alarm, as after an outage, costs one round trip.
func (c *Conn) watchForBlackHole(now units.Time, r *record) {
	m := &c.mtu
	size := int(r.Size) - packet.WireOverhead
	switch {
	case size <= floorMTU || size > m.size:
	case !r.Lost:
		if size == m.size {
			m.failedRounds = 0
		}
	case r.Sent >= m.roundStart:
		m.roundStart = now
		if m.failedRounds++; m.failedRounds == blackHoleRounds {
			c.searchMTU(now, floorMTU)
		}
	}
}
