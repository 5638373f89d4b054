package demo

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// Tick is the step of the wire's clock. Times within a step are still exact.
	Tick = 20 * time.Microsecond
	// slowMotion is the least factor by which the wire's clock runs slower than real time, so
	// that the goroutines that read and write the file keep up.
	slowMotion = 4
	// plotStep is the length of a Step.
	plotStep = 5 * time.Millisecond
)

// End is one host's port, and the port through which the emulated wire reaches it.
type End struct {
	Host port.Port
	// Wire receives what Host sends, no later than it is due to leave. What is
	// sent on Wire reaches Host, with its At as the arrival stamp.
	Wire port.Port
	// Measure says what the link model needs to know of a packet from Wire.
	Measure func(data []byte) link.Frame
	// Advance sets the clock of both ports.
	Advance func(now units.Time)
}

// side is one end's worker, and the direction of the wire that leaves it.
type side struct {
	End
	worker *engine.Worker
	link   *link.Link[[]byte]
	// carried counts the bytes that crossed in each plotStep, by its start.
	carried map[units.Time]units.Bytes
}

func stepOf(at units.Time) units.Time { return at - at%units.Time(plotStep) }

// steps describes the whole steps within a period.
func (s *side) steps(start units.Time, length time.Duration) (steps []Step) {
	for from := stepOf(start).Add(plotStep); from.Add(plotStep) <= start.Add(length); from = from.Add(plotStep) {
		to := from.Add(plotStep)
		steps = append(steps, Step{to.Sub(start), units.RateOf(s.carried[from], plotStep), s.link.Available(from, to)})
	}
	return steps
}

// wire steps both workers and both directions on one goroutine. Its clock moves
// only between steps, so a busy machine slows the demo and changes no gap.
type wire struct {
	sides [2]side
	clock atomic.Int64
	free  [][]byte
	batch [port.Batch]packet.Packet
}

func (w *wire) now() units.Time { return units.Time(w.clock.Load()) }

func (w *wire) tick() units.Time {
	now := units.Time(w.clock.Add(int64(Tick)))
	for i := range w.sides {
		w.sides[i].Advance(now)
	}
	return now
}

// waitingPort lets time pass in Wait, as a worker that is stopping expects.
type waitingPort struct {
	port.Port
	wire *wire
}

func (p waitingPort) Wait(units.Time) { p.wire.tick() }

// run works until ctx ends, and then stops the workers.
func (w *wire) run(ctx context.Context) error {
	for i := range w.sides {
		defer w.sides[i].worker.Stop()
	}
	const ticksPerRest = 16
	for ctx.Err() == nil {
		earliest := time.Now().Add(ticksPerRest * slowMotion * Tick)
		for range ticksPerRest {
			now := w.tick()
			for i := range w.sides {
				if err := w.step(&w.sides[i], &w.sides[1-i], now); err != nil {
					return err
				}
			}
		}
		time.Sleep(time.Until(earliest))
	}
	return nil
}

func (w *wire) step(from, to *side, now units.Time) error {
	// A worker may ask for more steps at one instant, but must not stop the clock.
	for range 8 {
		next, err := from.worker.Step()
		if err != nil {
			return err
		}
		if next > now {
			break
		}
	}
	return errors.Join(w.take(from), w.deliver(from, to.Wire, now))
}

// take puts what a host has sent on the link. Its first hop sends frames and
// fillers back to back, so their sizes alone decide the gaps.
func (w *wire) take(from *side) error {
	for {
		n, _, err := from.Wire.Poll(w.batch[:], nil)
		for _, p := range w.batch[:n] {
			frame := from.Measure(p.Data)
			if frame.Filler {
				from.link.Traverse(p.At, frame)
			} else if kept := append(w.buffer(), p.Data...); from.link.Send(p.At, frame, kept) != link.Delivered {
				w.free = append(w.free, kept)
			}
		}
		if n < len(w.batch) {
			return err
		}
	}
}

func (w *wire) buffer() []byte {
	last := len(w.free) - 1
	if last < 0 {
		return nil
	}
	buffer := w.free[last]
	w.free = w.free[:last]
	return buffer[:0]
}

func (w *wire) deliver(from *side, to port.Port, now units.Time) error {
	if from.link.Next() > now {
		return nil
	}
	n := 0
	for room := to.Reserve(w.batch[:]); n < room; n++ {
		arrival, ok := from.link.Receive(now)
		if !ok {
			break
		}
		w.batch[n].Data, w.batch[n].At = append(w.batch[n].Data[:0], arrival.Handle...), arrival.At
		from.carried[stepOf(arrival.At)] += from.Measure(arrival.Handle).Size
		w.free = append(w.free, arrival.Handle)
	}
	return to.Send(w.batch[:n])
}

// MeasureFrame is End.Measure for whole Ethernet frames.
func MeasureFrame(frame []byte) link.Frame {
	const unseen = 4 + 8 + 12 // FCS, preamble and inter-frame gap
	pause := frame[12] == 0x88 && frame[13] == 0x08
	return link.Frame{Size: units.Bytes(len(frame) + unseen), Filler: pause}
}
