package transport

import (
	"github.com/byteclock/byteclock/internal/gcm"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/internal/wire"
)

// receiveData acts on the frames of an authentic packet, unless it is a replay.
func (c *Conn) receiveData(now units.Time, p *packet.Packet, opened *gcm.Message) bool {
	number := opened.Number
	if c.state == done || !c.replay.Fresh(number) {
		return false
	}
	c.replay.Record(number)
	c.lastHeard = now
	c.wireReceived += packet.WireSize(len(p.Data), p.Peer)
	if c.state == welcoming {
		c.confirm()
	}
	if c.isServer && p.Peer != c.peer && number >= c.acks.received.End() {
		c.noticeAddress(now, p)
	}

	wantsAck := false
	for frames := p.Data[wire.HeaderLen : len(p.Data)-wire.TagLen]; len(frames) > 0; {
		frame, rest, ok := wire.NextFrame(frames)
		if frames = rest; !ok {
			if c.state == open {
				c.violation("malformed frame")
			}
			break
		}
		switch {
		case frame.Type == wire.Close:
			c.receiveClose(frame.Value, frame.Body)
		case frame.Type == wire.Report:
			c.receiveReport(frame.Body)
		case c.state != open:
		case frame.Type == wire.Stream:
			if opened.Plain != nil {
				frame.Body = opened.Plain[wire.StreamLen:]
			}
			if !c.receiveStream(frame) {
				return true // unacknowledged, so it will come again
			}
			c.noteInflow(now, len(p.Data), p.At)
			wantsAck = true
		case frame.Type == wire.Padding:
			c.noteInflow(now, len(p.Data), p.At)
			wantsAck = true
		default:
			wantsAck = c.receiveControl(now, p, number, frame) || wantsAck
		}
	}
	c.noteArrival(now, number, p.At, wantsAck)
	return true
}

func (c *Conn) receiveStream(frame wire.Frame) bool {
	end := frame.Value + uint64(len(frame.Body))
	if end > c.flow.limit || !c.receiver.Fits(end) {
		c.violation("data beyond the window or the stream's end")
		return false
	}
	c.flow.epochBytes += uint64(len(frame.Body))
	return c.receiver.Put(frame.Value, frame.Body)
}

// receiveControl acts on a frame and reports whether it asks for an ACK.
func (c *Conn) receiveControl(now units.Time, p *packet.Packet, number uint64, frame wire.Frame) bool {
	switch frame.Type {
	case wire.Ack:
		c.receiveAck(now, p.At, frame.Body)
		return false
	case wire.Challenge:
		c.receiveChallenge(now, frame.Value)
		return false
	case wire.Response:
		c.receiveResponse(now, frame.Value)
		return false
	case wire.End:
		if frame.Value > c.flow.limit || !c.receiver.EndAt(frame.Value) {
			c.violation("the stream's end contradicts its data")
		}
	case wire.Window:
		c.flow.peerLimit = max(c.flow.peerLimit, frame.Value)
	case wire.RateCap:
		if number >= c.pace.peerCapNumber {
			c.pace.peerCap, c.pace.peerCapNumber = units.Rate(frame.Value), number
			c.updateMaxRate()
		}
	case wire.Moved:
		c.receiveMoved(now, wire.ParseMoved(frame.Body))
	default: // extensions that we do not know
	}
	return true
}
