// Package tcpsim runs TCP flows over the link model, in virtual time, to train and
// test passive estimators. It keeps what shapes a capture: slow start, windows,
// pacing, offload bursts, delayed ACKs, SACK and retransmission. It does no I/O and
// reads no clock.
package tcpsim

import (
	"math/rand/v2"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/units"
)

// Every segment is full, at MTU 1500 with the timestamp option.
const (
	MSS              = 1448
	Wire units.Bytes = 1538
)

const (
	initialWindow = 10
	ackDelay      = 40 * time.Millisecond
	timeout       = 200 * time.Millisecond
)

// Config describes a flow.
type Config struct {
	Path link.Config
	// Return is the ACKs' delay, and Jitter the mean of what is added to it.
	Return, Jitter time.Duration
	Duration       time.Duration
	// Burst is how many segments leave together, and AckEvery how many one ACK covers.
	Burst, AckEvery int
	// Backoff is the share of the window kept after a loss; 1 ignores loss.
	Backoff float64
	// MaxWindow, in segments, and MaxRate hold the sender back if they are set.
	MaxWindow int
	MaxRate   units.Rate
}

// Packet is a data segment or an ACK. Segments are numbered from zero.
type Packet struct {
	// Arrived is units.Never for a lost packet.
	Left, Arrived units.Time
	// Number is the segment's own or, in an ACK, the first one missing.
	Number int
	// Held, in an ACK after a loss, is the range around the latest segment.
	Held [2]int
	// Cause is the index of the data packet that prompted an ACK.
	Cause int
}

// Trace is all that the flow sent, in order of leaving, and the path it took.
type Trace struct {
	Data, Acks []Packet
	Path       *link.Path
}

type flow struct {
	Config
	Trace
	random *rand.Rand
	now    units.Time
	// heard counts the ACKs that have reached the sender.
	heard int

	window, threshold float64
	// resolved counts the data packets whose fate the sender knows. Losses
	// before recovery belong to a congestion event already answered.
	resolved, recovery, next int
	lost                     []int
	paced                    units.Time

	received         []bool
	missing, unacked int
	// run is the latest unbroken range to arrive, and latest its last packet.
	run    [2]int
	latest int
}

// Run simulates the flow.
func Run(config Config) (Trace, error) {
	path, err := link.NewPath(config.Path)
	if err != nil {
		return Trace{}, err
	}
	f := newFlow(config, path, 1)
	for f.now < units.Time(f.Duration) {
		f.step()
	}
	return f.Trace, nil
}

func newFlow(config Config, path *link.Path, stream uint64) *flow {
	return &flow{Config: config, Trace: Trace{Path: path}, window: initialWindow, threshold: 1e9,
		random: rand.New(rand.NewPCG(config.Path.Seed, stream))}
}

// step does the flow's next act. It sends only at the time that now had
// before, so that several flows can take turns on one path.
func (f *flow) step() {
	sendAt := max(f.now, f.paced)
	switch open := f.room() >= min(f.Burst, max(int(f.window)/3, 1)); {
	case f.heard < len(f.Acks) && (!open || f.Acks[f.heard].Arrived <= sendAt):
		f.now = max(f.now, f.Acks[f.heard].Arrived)
		f.resolve(f.Acks[f.heard].Cause + 1)
		f.heard++
	case open && sendAt > f.now:
		f.now = sendAt
	case open:
		f.sendBurst(f.now)
	case f.unacked > 0:
		f.acknowledge(f.Data[f.latest].Arrived.Add(ackDelay))
	default:
		f.now = f.now.Add(timeout)
		f.resolve(len(f.Data))
	}
}

func (f *flow) room() int { return int(f.window) - (len(f.Data) - f.resolved) }

// resolve learns the fate of the packets before end. The path keeps order, so
// one that has not arrived is lost.
func (f *flow) resolve(end int) {
	for ; f.resolved < end; f.resolved++ {
		switch p := f.Data[f.resolved]; {
		case p.Arrived == units.Never:
			f.lost = append(f.lost, p.Number)
			if f.resolved >= f.recovery {
				f.window = max(f.window*f.Backoff, 4)
				f.threshold, f.recovery = f.window, len(f.Data)
			}
		case f.window < f.threshold:
			f.window++
		default:
			f.window += 1 / f.window
		}
		if f.MaxWindow > 0 {
			f.window = min(f.window, float64(f.MaxWindow))
		}
	}
}

func (f *flow) sendBurst(now units.Time) {
	count := min(f.Burst, f.room())
	if f.MaxRate > 0 {
		f.paced = now.Add(f.MaxRate.TimeFor(Wire * units.Bytes(count)))
	}
	for range count {
		p := Packet{Left: now, Arrived: units.Never, Number: f.next}
		if len(f.lost) > 0 {
			p.Number, f.lost = f.lost[0], f.lost[1:]
		} else {
			f.next++
			f.received = append(f.received, false)
		}
		f.Data = append(f.Data, p)
		if outcome := f.Trace.Path.Traverse(now, link.Frame{Size: Wire}); outcome.Fate == link.Delivered {
			f.receive(outcome.At)
		}
	}
}

// receive hands the last packet sent to the receiver.
func (f *flow) receive(at units.Time) {
	f.latest = len(f.Data) - 1
	p := &f.Data[f.latest]
	p.Arrived = at
	inOrder := p.Number == f.missing && p.Number == f.next-1
	f.received[p.Number] = true
	for f.missing < f.next && f.received[f.missing] {
		f.missing++
	}
	if p.Number != f.run[1] {
		f.run[0] = p.Number
	}
	f.run[1] = p.Number + 1
	if f.unacked++; f.unacked >= f.AckEvery || !inOrder {
		f.acknowledge(at)
	}
}

func (f *flow) acknowledge(at units.Time) {
	ack := Packet{Left: at, Number: f.missing, Cause: f.latest}
	ack.Arrived = at.Add(f.Return + time.Duration(f.random.ExpFloat64()*float64(f.Jitter)))
	if f.run[0] > f.missing {
		ack.Held = f.run
	}
	if n := len(f.Acks); n > 0 {
		ack.Arrived = max(ack.Arrived, f.Acks[n-1].Arrived.Add(time.Microsecond))
	}
	f.Acks, f.unacked = append(f.Acks, ack), 0
}
