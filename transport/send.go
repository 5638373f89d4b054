package transport

import (
	"time"

	"github.com/byteclock/byteclock/internal/gcm"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/pacer"
	"github.com/byteclock/byteclock/transport/congestion"
	"github.com/byteclock/byteclock/transport/internal/wire"
)

const (
	// catchUp is how far a late sender may make up its schedule. It covers a
	// timer's slack; after a longer stall the burst would fill a queue.
	catchUp = 500 * time.Microsecond
	// slowest keeps gaps well inside the idle time-out, whatever a controller asks.
	slowest = 16 * units.Kbps
)

// pacing is when the next data packet leaves.
type pacing struct {
	clock pacer.Clock
	// rate set the last gap; uncapped would have, but for the cap.
	rate, uncapped units.Rate
	// quotaAt is when to ask the quota again, after it had no room.
	quotaAt units.Time
	// held is what has kept the next packet from its time, if anything.
	held  congestion.Limit
	batch batch

	sendCap, receiveCap, peerCap units.Rate
	peerCapNumber                uint64
	cap                          units.Rate // the lower of sendCap and peerCap
	gapCap                       units.Rate // the cap that the last gap allows for
	capped                       bool       // the cap set the last gap
}

// obstacle returns what keeps the next data packet back, other than its time,
// and the offset that new bytes must stay below.
func (c *Conn) obstacle(now units.Time) (congestion.Limit, uint64) {
	if !c.sender.HasLost() && c.sender.Unsent() == 0 {
		return congestion.LimitApp, 0
	}
	window := c.controller.Window(&c.path)
	limit := c.sendLimit(window)
	// Packets handed over ahead of their time are not on the path yet.
	early := c.pace.rate.BytesIn(max(c.pace.clock.At().Sub(now), 0))
	switch {
	case !c.sender.HasLost() && c.sender.Sent() >= limit:
		return congestion.LimitReceiver, limit
	case c.path.InFlight > 0 && c.path.InFlight-early >= window:
		return congestion.LimitWindow, limit
	}
	return congestion.LimitNone, limit
}

// nextSend returns the time of the next paced packet, if one can go.
func (c *Conn) nextSend(now units.Time) units.Time {
	if c.state != open {
		return units.Never
	}
	if c.probing.unsent() {
		return c.probing.nextAt(now)
	}
	if held, _ := c.obstacle(now); held != congestion.LimitNone {
		c.pace.held, c.pace.batch.open = held, false
		return units.Never
	}
	if c.pace.held != congestion.LimitNone {
		return max(c.pace.clock.At(), c.pace.quotaAt, now)
	}
	return c.nextDeparture()
}

// sendPaced fills out with the probes or data packets that leave by until.
func (c *Conn) sendPaced(now, horizon, until units.Time, out []packet.Packet) int {
	if c.probing.unsent() {
		return c.sendProbes(horizon, until, out)
	}
	_, room := c.terms.Sending.Room(horizon)
	n, before := 0, c.wireSent
	for ; n < len(out) && c.nextDeparture() <= until; n++ {
		held, limit := c.obstacle(now)
		if held != congestion.LimitNone {
			break
		}
		if c.wireSent-before >= room {
			c.pace.held, c.pace.quotaAt, c.pace.batch.open = congestion.LimitCap, c.retryTime(horizon), false
			break
		}
		c.sendStream(now, limit, &out[n])
	}
	if now >= c.nextReport && (c.pace.cap == 0 || c.wireSent-c.reportedAt >= cappedReportEvery) {
		c.pending |= sendReport
	}
	return n
}

// resumeClock moves a clock that has fallen behind, and returns why it had to.
func (c *Conn) resumeClock(now units.Time) congestion.Limit {
	held, earliest := c.pace.held, now
	if c.pace.held = congestion.LimitNone; held == congestion.LimitNone {
		held, earliest = congestion.LimitHost, now.Add(-catchUp)
	}
	lost := earliest.Sub(c.pace.clock.At())
	if lost <= 0 {
		return congestion.LimitNone
	}
	c.pace.clock.Reset(earliest)
	if c.sending.Packets > 0 {
		c.sending.charge(held, lost)
	}
	return held
}

func (c *Conn) sendStream(now units.Time, limit uint64, out *packet.Packet) {
	held := c.resumeClock(now)
	const start = wire.HeaderLen + wire.StreamLen
	end := c.frameLimit() - max(c.mtu.size-c.cappedSize(), 0)
	span := c.sender.Take(uint64(end-start), limit)
	b := wire.AppendValue(out.Data[:wire.HeaderLen], wire.Stream, span.Start)[:start+span.Len()]
	plain := c.plaintext(span.Start, b[start:], out)

	at := c.pace.clock.At()
	out.Picos = c.pace.clock.Picos()
	sent := c.emitFrom(out, b, plain, at, data)
	out.At = c.nextDeparture()
	sent.Sent, sent.Held = max(out.At, now), held
	sent.offset, sent.length = span.Start, uint16(span.Len())
	c.path.InFlight += sent.Size
	c.sending.Packets++

	rate, pacedBy := c.controller.Sent(&sent.Packet, &c.path), congestion.LimitNone
	if c.pace.cap > 0 && rate >= c.pace.cap {
		pacedBy = congestion.LimitCap
	}
	c.pace.uncapped = max(lowest(rate, c.endpoint.config.LinkRate), slowest)
	c.pace.rate = lowest(c.pace.uncapped, c.pace.cap)
	c.pace.clock.Advance(sent.Size, c.pace.rate)
	c.sending.charge(pacedBy, c.pace.clock.At().Sub(at))
	if held == congestion.LimitNone && c.pace.capped {
		sent.Held = congestion.LimitCap
	}
	c.pace.capped = pacedBy == congestion.LimitCap
	c.addToBatch(out.At, sent)
}

// blank zeroes the end of a packet's frames, or in a simulation marks it as immaterial.
func (c *Conn) blank(out *packet.Packet, tail []byte) {
	if c.sealer == nil {
		out.Blank = uint16(len(tail) + wire.TagLen)
	} else {
		clear(tail)
	}
}

// frameLimit is where a packet's frames must end, counted from its first byte.
func (c *Conn) frameLimit() int { return c.mtu.size - packet.HeaderLen(c.peer) - wire.TagLen }

// emit numbers and records the packet whose header space and frames are b, and queues it for sealEmitted.
func (c *Conn) emit(out *packet.Packet, b []byte, at units.Time, kind kind) *record {
	return c.emitFrom(out, b, nil, at, kind)
}

// emitFrom is emit with the message's Plain.
func (c *Conn) emitFrom(out *packet.Packet, b, plain []byte, at units.Time, kind kind) *record {
	if c.flight.next == c.flight.skipAt {
		c.skipNumber()
	}
	number := c.flight.next
	out.Data, out.Peer, out.At = b[:len(b)+wire.TagLen], c.peer, at
	wire.PutHeader(out.Data, c.id, number)
	if c.sealer != nil {
		w := &c.endpoint.work
		w.messages = append(w.messages, gcm.Message{Packet: out.Data, Number: number, Plain: plain})
	}
	sent := c.flight.push(kind, at)
	sent.Size = packet.WireSize(len(out.Data), c.peer)
	c.wireSent += sent.Size
	if kind != silent {
		out.Tag = uint64(c.slot+1)<<tagNumberBits | number&(1<<tagNumberBits-1)
	}
	return sent
}

// emitPadding makes a packet of the given IP size that only asks for an ACK.
func (c *Conn) emitPadding(out *packet.Packet, size int, at units.Time, kind kind) *record {
	b := out.Data[:max(size-packet.HeaderLen(c.peer)-wire.TagLen, wire.HeaderLen+1)]
	b[wire.HeaderLen] = byte(wire.Padding)
	c.blank(out, b[wire.HeaderLen+1:])
	return c.emit(out, b, at, kind)
}
