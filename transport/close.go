package transport

import (
	"fmt"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/internal/wire"
)

// closeTries bounds how long an end waits to hear its Close echoed.
const closeTries = 5

type closer struct {
	reason string
	left   int
	next   units.Time
}

// Close ends the connection at once; wait for Flushed first to lose nothing.
// A reason that is not empty reaches the peer as an ErrAborted.
func (c *Conn) Close(reason string) {
	switch c.state {
	case dialing, welcoming:
		c.finish(ErrClosed)
	case open:
		c.beginClose(ErrClosed, reason, closeTries)
	case closing, done:
	}
	c.Touch()
}

// Abandon ends a connection whose code has panicked. It tells the peer once, unless that is what panicked.
func (c *Conn) Abandon(err error) {
	c.endpoint.serving, c.controller = nil, nil
	if c.state == open {
		c.beginClose(err, "internal error", 1)
	} else {
		c.finish(err)
	}
	c.Touch()
}

func (c *Conn) beginClose(err error, reason string, tries int) {
	c.state, c.err, c.closer = closing, err, closer{reason: reason, left: tries}
}

// fail ends the connection and tells the peer why, once.
func (c *Conn) fail(err error) { c.beginClose(err, err.Error(), 1) }

func (c *Conn) violation(what string) {
	c.beginClose(fmt.Errorf("%w: %s", errProtocol, what), "protocol error: "+what, 1)
}

func (c *Conn) finish(err error) {
	if c.state = done; c.err == nil {
		c.err = err
	}
}

// receiveClose takes the peer's word for what it has, since no more ACKs will come.
func (c *Conn) receiveClose(received uint64, reason []byte) {
	c.sender.Settle(received)
	c.endAcked = c.endAcked || (c.endQueued && len(reason) == 0)
	if c.state == closing {
		c.finish(nil)
		return
	}
	c.beginClose(closeError(reason), "", 1)
}

// sendClose goes with a last ACK and report, so that the peer's view is complete.
func (c *Conn) sendClose(now units.Time, out *packet.Packet) bool {
	frames := c.appendReport(wire.AppendClose(nil, c.receiver.Ready(), c.closer.reason))
	b := c.appendAck(now, out.Data[:wire.HeaderLen], c.frameLimit()-len(frames))
	c.emit(out, append(b, frames...), now, silent)
	c.closer.next = now.Add(c.probeTimeout(0))
	if c.closer.left--; c.closer.left == 0 {
		c.finish(nil)
	}
	return true
}
