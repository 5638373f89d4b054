package transport

import (
	"fmt"
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/internal/wire"
)

// controls is a set of frames that wait to be sent. A lost one is sent again
// with its current value.
type controls uint8

const (
	sendPing controls = 1 << iota
	sendEnd
	sendWindow
	sendRateCap
	sendReport
	sendResponse
	sendMoved

	reliable = sendEnd | sendWindow | sendRateCap | sendMoved
)

const (
	// keepAlive is short because a ping is also how a server learns that its
	// client's address has changed.
	keepAlive = time.Second
	// controlRoom holds all control frames but the ACK.
	controlRoom = 6*9 + 2 + 3 + reportCounters*10
)

// nextTimer returns when runTimers and sendControl next have work.
func (c *Conn) nextTimer() units.Time {
	switch c.state {
	case dialing:
		return min(c.dialer.next, c.dialer.giveUp)
	case welcoming:
		return c.lastHeard.Add(c.endpoint.config.HandshakeTimeout)
	case closing:
		return c.closer.next
	case open, done:
	}
	if c.pending != 0 {
		return 0
	}
	return min(c.acks.deadline(), c.recoveryDeadline(), c.mtuDeadline(), c.migration.deadline(), c.pingDeadline(), c.idleDeadline())
}

func (c *Conn) pingDeadline() units.Time {
	return max(c.lastHeard, c.lastPing).Add(min(keepAlive, c.endpoint.config.IdleTimeout/4))
}

// idleDeadline also covers a peer that we hear but that does not hear us.
func (c *Conn) idleDeadline() units.Time {
	since := c.lastHeard
	if c.flight.outstanding > 0 {
		since = min(since, c.flight.waitingSince)
	}
	return since.Add(c.endpoint.config.IdleTimeout)
}

func (c *Conn) runTimers(now units.Time) {
	switch {
	case c.state == welcoming:
		c.finish(ErrTimeout)
	case c.state != open:
	case now >= c.idleDeadline():
		c.fail(fmt.Errorf("%w for %s", ErrTimeout, c.endpoint.config.IdleTimeout))
	case c.flight.silentRecords() > c.silentLimit():
		c.violation("too many answers drawn while an ACK is withheld")
	default:
		if now >= c.recoveryDeadline() {
			c.runRecovery(now)
		}
		if now >= c.pingDeadline() {
			c.lastPing = now
			c.pending |= sendPing
		}
	}
}

// sendControl makes the next packet that is not paced, if one is due.
func (c *Conn) sendControl(now units.Time, out *packet.Packet) bool {
	switch {
	case c.state == dialing:
		return c.sendHello(now, out)
	case c.state == closing:
		return c.sendClose(now, out)
	case c.state != open:
		return false
	case now >= c.migration.deadline():
		c.sendChallenge(now, out)
	case now >= c.mtuDeadline():
		return c.sendMTUProbe(now, out)
	case c.pending != 0 || now >= c.acks.deadline():
		c.sendFrames(now, out)
	default:
		return false
	}
	return true
}

func (c *Conn) sendFrames(now units.Time, out *packet.Packet) {
	b := c.appendAck(now, out.Data[:wire.HeaderLen], c.frameLimit()-controlRoom)
	frames := c.pending
	c.pending = 0
	if frames&sendReport != 0 {
		b, c.nextReport, c.reportedAt = c.appendReport(b), now.Add(reportEvery), c.wireSent
	}
	if frames&sendEnd != 0 {
		b = wire.AppendValue(b, wire.End, c.sender.Sent())
	}
	if frames&sendWindow != 0 {
		b = wire.AppendValue(b, wire.Window, c.flow.limit)
	}
	if frames&sendRateCap != 0 {
		b = wire.AppendValue(b, wire.RateCap, uint64(min(max(c.pace.receiveCap, 0), wire.MaxOffset)))
	}
	if frames&sendResponse != 0 {
		b = wire.AppendValue(b, wire.Response, c.migration.answer)
	}
	if frames&sendMoved != 0 {
		b = wire.AppendMoved(b, c.migration.moves)
	}
	if frames&sendPing != 0 {
		// Long enough to pay for a Challenge, should our address have changed.
		b = append(b, make([]byte, challengeLen-wire.Overhead)...)
	}
	kind := silent
	if frames&(reliable|sendPing) != 0 {
		kind = control
	}
	c.emit(out, b, now, kind).controls = frames & reliable
	if c.flight.morePings > 0 {
		c.flight.morePings--
		c.pending |= sendPing
	}
}
