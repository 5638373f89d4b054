package wire

import (
	"encoding/binary"
	"time"

	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/internal/spans"
)

// Limits on an Ack frame.
const (
	MaxAckSpans    = 32
	MaxAckArrivals = 256
)

// Arrival is when a packet reached the receiver, on the receiver's clock.
type Arrival struct {
	Number uint64
	At     units.Time
}

// AckBody is the content of an Ack frame.
type AckBody struct {
	// Delay is how long ago the highest packet arrived.
	Delay time.Duration
	// Spans are the packet numbers received. AppendAck takes them lowest first
	// and ParseAck gives them highest first. There is at least one.
	Spans    []spans.Span
	Arrivals []Arrival
}

// AppendAck appends as much of ack as fits while b stays within limit bytes,
// and returns how many arrivals that was. It needs 64 bytes of room.
func AppendAck(b []byte, ack AckBody, limit int) ([]byte, int) {
	const entry = 2 * binary.MaxVarintLen64
	b, body := beginSized(b, Ack)
	b = binary.AppendUvarint(b, uint64(ack.Delay))
	highest := len(ack.Spans) - 1
	edge := ack.Spans[highest].End
	b = binary.AppendUvarint(b, edge)

	count := len(b)
	b = append(b, 0)
	spanLimit := (len(b) + limit) / 2 // leave room for arrivals
	for i := highest; i >= 0 && b[count] < MaxAckSpans && (i == highest || len(b)+entry <= spanLimit); i-- {
		span := ack.Spans[i]
		b = binary.AppendUvarint(binary.AppendUvarint(b, edge-span.End), span.End-span.Start)
		edge = span.Start
		b[count]++
	}

	previous, written := Arrival{Number: ack.Spans[highest].End}, 0
	for _, arrival := range ack.Arrivals {
		if len(b)+entry > limit || written == MaxAckArrivals {
			break
		}
		b = binary.AppendVarint(b, int64(arrival.Number-previous.Number))
		b = binary.AppendVarint(b, int64(arrival.At-previous.At))
		previous = arrival
		written++
	}
	return endSized(b, body), written
}

// ParseAck reads an Ack frame's body into ack, reusing its slices.
func ParseAck(body []byte, ack *AckBody) bool {
	in := varints{rest: body}
	ack.Delay = time.Duration(in.unsigned())
	top := in.unsigned()
	count := in.unsigned()
	if count == 0 || count > MaxAckSpans {
		return false
	}
	ack.Spans, ack.Arrivals = ack.Spans[:0], ack.Arrivals[:0]
	for edge := top; count > 0; count-- {
		gap, size := in.unsigned(), in.unsigned()
		if size == 0 || gap+size > edge {
			return false
		}
		ack.Spans = append(ack.Spans, spans.Span{Start: edge - gap - size, End: edge - gap})
		edge -= gap + size
	}
	for arrival := (Arrival{Number: top}); len(in.rest) > 0; {
		arrival.Number += uint64(in.signed())
		arrival.At += units.Time(in.signed())
		if arrival.Number >= ack.Spans[0].End || len(ack.Arrivals) == MaxAckArrivals {
			return false
		}
		ack.Arrivals = append(ack.Arrivals, arrival)
	}
	return !in.failed
}
