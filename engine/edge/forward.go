package edge

import (
	"time"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	heldSlots = 4096
	// shortestHold is about what a sleep would overshoot by.
	shortestHold = 50 * time.Microsecond
)

// heldFrame has room for a bare acknowledgement with all its options.
type heldFrame struct {
	due    units.Time
	length int
	data   [144]byte
}

// forwarder moves the frames of one direction.
type forwarder struct {
	from, to  port.Port
	direction Direction
	in, out   [port.Batch]packet.Packet
	// held queues the acknowledgements that the damper delays, apart from the
	// port's own queue so that data can overtake them.
	held       [heldSlots]heldFrame
	head, tail uint
	// refused counts frames for which the port had no room.
	refused uint64
}

// move forwards one batch and returns its size.
func (f *forwarder) move(e *Edge) (int, error) {
	arrived, _, err := f.from.Poll(f.in[:], nil)
	if arrived == 0 || err != nil {
		return 0, err
	}
	room, sent := f.to.Reserve(f.out[:arrived]), 0
	e.lock.Lock()
	for i := range f.in[:arrived] {
		in := &f.in[i]
		if f.hold(in, e.pass(in.Data, f.direction, in.At)) {
			continue
		}
		if out := &f.out[sent]; sent < room && len(in.Data) <= len(out.Data) {
			out.Data = out.Data[:copy(out.Data, in.Data)]
			sent++
		} else {
			f.refused++
		}
	}
	e.lock.Unlock()
	return arrived, f.to.Send(f.out[:sent])
}

// hold reports whether it kept the frame. One that it cannot keep leaves at once.
func (f *forwarder) hold(p *packet.Packet, delay time.Duration) bool {
	slot := &f.held[f.tail%heldSlots]
	if delay == 0 || delay < shortestHold && f.head == f.tail || f.tail-f.head == heldSlots || len(p.Data) > len(slot.data) {
		return false
	}
	slot.due, slot.length = p.At.Add(delay), copy(slot.data[:], p.Data)
	f.tail++
	return true
}

func (f *forwarder) due() units.Time {
	if f.head == f.tail {
		return units.Never
	}
	return f.held[f.head%heldSlots].due
}

// release sends the held frames that are due.
func (f *forwarder) release(now units.Time) error {
	for f.due() <= now {
		room, sent := f.to.Reserve(f.out[:]), 0
		for ; sent < room && f.due() <= now; sent, f.head = sent+1, f.head+1 {
			slot, out := &f.held[f.head%heldSlots], &f.out[sent]
			out.Data = out.Data[:copy(out.Data, slot.data[:slot.length])]
		}
		if err := f.to.Send(f.out[:sent]); err != nil || room == 0 {
			return err
		}
	}
	return nil
}
