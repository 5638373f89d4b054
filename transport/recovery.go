package transport

// Loss recovery follows RFC 9002: a packet is lost once later ones have
// arrived, and a tail probe draws an ACK when none follow it.

import (
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/internal/spans"
	"github.com/byteclock/byteclock/transport/internal/wire"
)

const (
	// minProbeTimeout rides out the scheduling delays of a host.
	minProbeTimeout = 5 * time.Millisecond
	// maxProbeWait caps the back-off, so that the end of an outage is soon seen.
	maxProbeWait = 500 * time.Millisecond
	// stalledAfter is how many unanswered tail probes the controller is told of.
	stalledAfter = 3
	// maxPingDoublings lets a tail probe grow to 16 pings, for paths that lose runs of packets.
	maxPingDoublings = 4
	// probingPings go at once in a measurement, which has no time for doubling.
	probingPings = 32
	// minReorderTime is the least that a packet is given beyond a round trip.
	minReorderTime      = 200 * time.Microsecond
	firstReorderPackets = 3
	maxReorderPackets   = 1 << 14
)

func (c *Conn) receiveAck(now, arrived units.Time, body []byte) {
	ack, f := &c.endpoint.ack, &c.flight
	if !wire.ParseAck(body, ack) {
		c.violation("malformed ACK")
		return
	}
	for _, span := range ack.Spans {
		if span.End > f.next || (f.skipped != 0 && span.Contains(f.skipped)) {
			c.violation("ACK for a packet that was never sent")
			return
		}
	}
	if f.skipped != 0 && slices.ContainsFunc(ack.Arrivals, func(a wire.Arrival) bool { return a.Number == f.skipped }) {
		c.violation("arrival of a packet that was never sent")
		return
	}
	if end := ack.Spans[0].End; end > f.ackedEnd {
		if f.ackedEnd = end; end > max(f.oldest, f.pathFrom) && f.at(end-1).kind != silent {
			c.rtt.sample(&c.path, arrived.Sub(f.at(end-1).Sent), ack.Delay)
		}
		f.tailProbes, f.waitingSince = 0, now
	}
	for _, span := range ack.Spans {
		for number := max(span.Start, f.oldest); number < span.End; number++ {
			f.at(number).acked = true
		}
	}
	for _, arrival := range ack.Arrivals {
		if !f.holds(arrival.Number) {
			continue
		}
		r := f.at(arrival.Number)
		if r.Lost && !r.acked {
			c.noticeReordering(now, arrival.Number, r)
		}
		r.acked, r.Stamped, r.Arrived = true, true, arrival.At
	}
	c.resolve(now)
}

// noticeReordering widens the thresholds so that this packet would have been waited for.
func (c *Conn) noticeReordering(now units.Time, number uint64, r *record) {
	f := &c.flight
	if number >= f.pathFrom {
		f.reorderPackets = min(max(f.reorderPackets, (f.ackedEnd-number)*3/2), maxReorderPackets)
		f.reorderTime = min(max(f.reorderTime, (now.Sub(r.Sent)-c.path.SmoothedRTT)*5/4), c.path.SmoothedRTT+maxAckDelay)
	}
	if r.kind == data {
		c.sending.Lost--
	}
}

// lossTime is when a packet that was overtaken counts as lost.
func (c *Conn) lossTime(r *record) units.Time {
	rtt := max(c.path.SmoothedRTT, c.path.LatestRTT)
	return r.Sent.Add(rtt + max(rtt/8, minReorderTime, c.flight.reorderTime))
}

// resolve settles packets from the oldest up to the first whose fate is open.
func (c *Conn) resolve(now units.Time) {
	f := &c.flight
	for ; f.oldest < f.next; f.oldest++ {
		r := f.at(f.oldest)
		if r.kind == silent {
			continue
		}
		if !r.acked {
			// Probes go by time alone: a measurement can wait, and must not mistake reordering for loss.
			farBehind := r.kind != probe && f.ackedEnd > f.oldest+f.reorderPackets
			if f.oldest >= f.ackedEnd || (!farBehind && now < c.lossTime(r)) {
				break
			}
			r.Lost = true
		}
		f.outstanding--
		c.settle(now, r)
	}
	if len(f.resolved) > 0 {
		c.controller.Resolved(now, f.resolved, &c.path)
		f.resolved = f.resolved[:0]
	}
}

func (c *Conn) settle(now units.Time, r *record) {
	switch r.kind {
	case data:
		span := spans.Span{Start: r.offset, End: r.offset + uint64(r.length)}
		if r.Lost {
			c.sender.Lose(span)
			c.sending.Lost++
		} else {
			c.sender.Deliver(span)
		}
		c.path.InFlight -= r.Size
		if c.flight.oldest >= c.flight.pathFrom {
			c.watchForBlackHole(now, r)
		}
		if c.flight.oldest >= c.flight.controlledFrom {
			c.flight.resolved = append(c.flight.resolved, r.Packet)
		}
	case control:
		if r.Lost {
			c.pending |= r.controls
		} else if r.controls&sendEnd != 0 {
			c.endAcked = true
		}
	case probe:
		c.probing.settle(r)
	case mtuProbe:
		c.settleMTUProbe(now, r)
	case silent:
	}
}

// probeTimeout is how long to wait for an ACK after so many tail probes.
func (c *Conn) probeTimeout(tailProbes int) time.Duration {
	base := max(c.path.SmoothedRTT+4*c.rtt.variation+2*maxAckDelay, minProbeTimeout)
	// The mean includes time that ACKs were held, so one stall of a busy peer
	// would put off the probe for seconds. Only a path that is slow may do that.
	return max(min(base<<min(tailProbes, 8), maxProbeWait), min(base, 3*c.path.LatestRTT))
}

func (c *Conn) recoveryDeadline() units.Time {
	f := &c.flight
	switch {
	case f.outstanding == 0:
		return units.Never
	case f.oldest < f.ackedEnd:
		return c.lossTime(f.at(f.oldest))
	}
	return f.lastSent.Add(c.probeTimeout(f.tailProbes))
}

// runRecovery gives up on overtaken packets, or else sends a tail probe. The
// probe is small, so it also passes a path that swallows large packets.
func (c *Conn) runRecovery(now units.Time) {
	f := &c.flight
	if f.oldest < f.ackedEnd {
		c.resolve(now)
		return
	}
	c.pending |= sendPing
	f.morePings = 1<<min(f.tailProbes, maxPingDoublings) - 1
	if c.Probing() {
		f.morePings = probingPings - 1
	}
	if f.tailProbes++; f.tailProbes == stalledAfter && c.path.InFlight > 0 {
		c.controller.Stalled(now, &c.path)
	}
}
