package transport

import (
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/internal/spans"
	"github.com/byteclock/byteclock/transport/internal/wire"
)

// An ACK goes out after ackEvery packets, or a quarter of the round trip within these bounds.
const (
	ackEvery    = 32
	minAckDelay = 50 * time.Microsecond
	maxAckDelay = time.Millisecond
	// batchedAckEvery is for hosts with Config.Batch. So many stamps, and one more batch's, fit an ACK.
	batchedAckEvery = 192
	// maxUnreported bounds arrival times held while the port is full.
	maxUnreported = 1024
)

// ackState is what the peer has yet to be told.
type ackState struct {
	received  spans.Set
	highestAt units.Time
	arrivals  []wire.Arrival
	due       units.Time // holds while there are arrivals
	lastSent  units.Time
}

func (c *Conn) noteArrival(now units.Time, number uint64, arrived units.Time, wantsAck bool) {
	a := &c.acks
	if number >= a.received.End() {
		a.highestAt = arrived
	}
	a.received.Add(spans.Span{Start: number, End: number + 1})
	a.received.KeepHighest(wire.MaxAckSpans)
	if !wantsAck || len(a.arrivals) == maxUnreported {
		return
	}
	a.arrivals = append(a.arrivals, wire.Arrival{Number: number, At: arrived})
	switch batch, owed := c.endpoint.config.Batch, len(a.arrivals); {
	case owed == 1 && batch > 0:
		// ACKs are spaced rather than delayed, so that most need no timer.
		a.due = max(now, a.lastSent.Add(min(batch/2, maxAckDelay)))
	case owed == 1:
		a.due = now.Add(min(max(c.path.MinRTT/4, minAckDelay), maxAckDelay))
	case owed == ackEvery && batch == 0, owed == batchedAckEvery:
		a.due = now
	}
}

func (a *ackState) deadline() units.Time {
	if len(a.arrivals) == 0 {
		return units.Never
	}
	return a.due
}

// appendAck adds an ACK if the peer is owed one. Arrivals that do not fit stay due.
func (c *Conn) appendAck(now units.Time, b []byte, limit int) []byte {
	a := &c.acks
	if len(a.arrivals) == 0 {
		return b
	}
	b, n := wire.AppendAck(b, wire.AckBody{Delay: max(now.Sub(a.highestAt), 0), Spans: a.received, Arrivals: a.arrivals}, limit)
	a.arrivals, a.lastSent = slices.Delete(a.arrivals, 0, n), now
	return b
}
