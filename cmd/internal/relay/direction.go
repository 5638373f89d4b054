package relay

import (
	"bytes"
	"math/bits"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// Late is how far behind the model a frame must be to count as late.
const Late = 200 * time.Microsecond

// Stats counts what happened in one direction.
type Stats struct {
	// Frames and WireBytes were delivered.
	Frames    uint64
	WireBytes units.Bytes
	// Overflowed, Lost and Fillers were dropped by the model, as asked.
	Overflowed, Lost, Fillers uint64
	QueueMean, QueueMax       time.Duration
	// HostDrops and LateFrames are this host's own faults. Late frames leave in a burst.
	HostDrops, LateFrames uint64
	LateMean, LateMax     time.Duration
}

type direction struct {
	from, to port.Port
	model    *link.Link[[]byte]
	batch    [port.Batch]packet.Packet
	// spare holds unused buffers by the logarithm of their size, so that
	// acknowledgements do not each take a jumbo buffer.
	spare [bits.UintSize][][]byte

	counts       Stats
	queued, late time.Duration
}

func newDirection(from, to port.Port, config link.Config) (*direction, error) {
	config.Start = from.Now()
	model, err := link.New[[]byte](config)
	return &direction{from: from, to: to, model: model}, err
}

// isFiller recognises the two kinds of frame that a switch discards.
func isFiller(frame []byte) bool {
	return frame[12] == 0x88 && frame[13] == 0x08 || bytes.Equal(frame[:6], frame[6:12])
}

// accept puts arrivals in the model, and reports whether more may be waiting.
func (d *direction) accept() (more bool, err error) {
	n, _, err := d.from.Poll(d.batch[:], nil)
	for i := range d.batch[:n] {
		p := &d.batch[i]
		frame := link.Frame{Size: units.Bytes(ether.WireSize(len(p.Data))), Filler: isFiller(p.Data)}
		buffer := d.borrow(len(p.Data))
		if d.model.Send(p.At, frame, buffer) == link.Delivered {
			copy(buffer, p.Data)
		} else {
			d.giveBack(buffer)
		}
	}
	return n == len(d.batch), err
}

// deliver sends up to a batch of the frames that are due.
func (d *direction) deliver() error {
	now := d.to.Now()
	if d.model.Next() > now {
		return nil
	}
	out := d.batch[:d.to.Reserve(d.batch[:])]
	for i := range out {
		arrival, due := d.model.Receive(now)
		if !due {
			out = out[:i]
			break
		}
		out[i].Data = out[i].Data[:copy(out[i].Data, arrival.Handle)]
		d.count(&arrival, now.Sub(arrival.At))
		if !arrival.Again {
			d.giveBack(arrival.Handle)
		}
	}
	return d.to.Send(out)
}

func (d *direction) count(arrival *link.Arrival[[]byte], late time.Duration) {
	c := &d.counts
	c.Frames++
	c.WireBytes += units.Bytes(ether.WireSize(len(arrival.Handle)))
	d.queued, c.QueueMax = d.queued+arrival.Queued, max(c.QueueMax, arrival.Queued)
	d.late, c.LateMax = d.late+late, max(c.LateMax, late)
	if late > Late {
		c.LateFrames++
	}
}

// borrow allocates only while the frames in flight reach a new high.
func (d *direction) borrow(size int) []byte {
	class := bits.Len(uint(size - 1))
	spare := d.spare[class]
	if len(spare) == 0 {
		return make([]byte, size, 1<<class)
	}
	d.spare[class] = spare[:len(spare)-1]
	return spare[len(spare)-1][:size]
}

func (d *direction) giveBack(buffer []byte) {
	class := bits.Len(uint(cap(buffer) - 1))
	d.spare[class] = append(d.spare[class], buffer)
}

func (d *direction) stats() Stats {
	s := d.counts
	s.Overflowed = d.model.Count(link.Overflowed) + d.model.Count(link.Policed) + d.model.Count(link.Shed)
	s.Lost, s.Fillers = d.model.Count(link.Lost), d.model.Count(link.Filtered)
	s.HostDrops = d.from.Info().ReceiveDrops + d.to.Info().SendDrops
	if s.Frames > 0 {
		s.QueueMean, s.LateMean = d.queued/time.Duration(s.Frames), d.late/time.Duration(s.Frames)
	}
	return s
}
