package gen

import (
	"cmp"
	"context"
	"errors"
	"math/bits"
	"slices"
	"time"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// spinFrom is how long before a departure a tester stops sleeping.
	spinFrom = 300 * time.Microsecond
	// longestSleep is how long arrivals may lie unread, once the kernel has stamped them.
	longestSleep = 2 * time.Millisecond
	// forDuplicates is how long a tester listens on when nothing is missing.
	forDuplicates = 2 * time.Millisecond
	// A tester remembers departures for this long, in at most that many entries.
	remembered, mostRemembered = 20 * time.Second, 1 << 23
)

// Leg is one direction through a device: a generator, the raw port on which it
// sends, and the one on which its frames should come back. They may be the same.
type Leg struct {
	Generator *Generator
	Out, In   port.Port
}

// Tester sends through a device and receives what comes out, on one clock. It
// knows every frame that it sent, so loss is exact, and it times each from when
// it really left. It may be run again, with new generators.
type Tester struct {
	// Wait is how long the device may be silent, after the last departure, before
	// what is missing counts as lost. Zero means two seconds.
	Wait time.Duration
	// Slice is the length of the parts of a timeline. Zero means a tenth of a second.
	Slice time.Duration

	// memory holds the flows' times of departure.
	memory []units.Time
}

// trial is a tester at work.
type trial struct {
	legs  []*leg
	ports []port.Port
	// sleeps means that the ports stamp frames that wait for them.
	sleeps bool
	in     [port.Batch]packet.Packet
	left   [batchesPerPoll * port.Batch]packet.Departure
}

// Run sends on every leg at once, and calls each, unless it is nil, once a second.
// The ports must share a clock. The outcome holds even if ctx ends the run or a port fails.
func (t *Tester) Run(ctx context.Context, legs []Leg, each func(Interval)) (Outcome, error) {
	r := &trial{sleeps: true}
	for _, given := range legs {
		g := given.Generator
		if !g.raw || slices.ContainsFunc(g.streams, func(s *stream) bool { return s.flow.verbatim() }) {
			return Outcome{}, errors.New("only marked frames, sent on a raw port, can be counted as they come back")
		}
		sender, err := g.prepare(ctx, given.Out)
		if err != nil {
			return Outcome{}, err
		}
		// Queue little in the port: whatever it holds when this host stalls leaves in a burst.
		sender.timesAll, sender.lead = true, min(max(g.info.Lookahead-leastCatchUp, 0), usualLead)
		r.legs = append(r.legs, newLeg(sender, given.In, cmp.Or(t.Slice, time.Second/10)))
		for _, p := range []port.Port{given.Out, given.In} {
			if stamp := p.Info().Stamp; !slices.Contains(r.ports, p) {
				r.ports, r.sleeps = append(r.ports, p), r.sleeps && (stamp == packet.StampKernel || stamp == packet.StampSimulated)
			}
		}
	}
	t.lendMemory(r.legs)
	defer context.AfterFunc(ctx, r.ports[0].Wake)()
	ticker := startTicker(time.Second, 0, each)
	defer ticker.stop()
	err := r.loop(ctx, ticker, cmp.Or(t.Wait, 2*time.Second))
	outcome := r.outcome()
	for i, l := range r.legs {
		err = cmp.Or(l.sender.linkFault(), l.sender.pathFault(&outcome.Legs[i].Sent), err)
		outcome.PathMTU = max(outcome.PathMTU, outcome.Legs[i].PathMTU)
	}
	return outcome, err
}

// lendMemory gives each flow room for the departures of all that may be on its way.
func (t *Tester) lendMemory(legs []*leg) {
	var gauges []*gauge
	var wanted []float64
	total := 0.0
	for _, l := range legs {
		plan := &l.sender.plan
		for i := range l.gauges {
			s := l.gauges[i].stream
			span := min(cmp.Or(plan.Duration, remembered), remembered)
			packets := min(float64(s.rate)/8/s.meanWire()*span.Seconds(), float64(s.limit), float64(cmp.Or(plan.Count, mostRemembered)), mostRemembered)
			gauges, wanted, total = append(gauges, &l.gauges[i]), append(wanted, packets), total+packets
		}
	}
	// A random pattern may send more than its share, hence the least size.
	const least = 256
	sizes, needed := make([]int, len(gauges)), 0
	for i := range gauges {
		sizes[i] = 1 << bits.Len(uint(max(wanted[i]*min(mostRemembered/total, 1), least))-1)
		needed += sizes[i]
	}
	if needed > len(t.memory) {
		t.memory = make([]units.Time, needed)
		for i := range t.memory {
			t.memory[i] = -1 // Page faults now, not between frames.
		}
	}
	memory := t.memory
	for i, g := range gauges {
		g.left, memory = memory[:sizes[i]], memory[sizes[i]:]
	}
}

func (r *trial) loop(ctx context.Context, ticker *ticker, wait time.Duration) error {
	clock := r.ports[0]
	// Whatever came before the run is not its business.
	for busy := 64; busy > 0; busy-- {
		if more, err := r.poll(); err != nil {
			return err
		} else if !more {
			break
		}
	}
	before := clock.Now()
	for _, l := range r.legs {
		l.launch(before)
	}
	ticker.begin(before)
	var silence time.Duration
	for received := uint64(0); ; {
		present, interrupted := clock.Now(), ctx.Err() != nil
		wake, sending, err := r.send(present, interrupted)
		if err != nil {
			return err
		}
		busy, err := r.poll()
		if err != nil {
			return err
		}
		if present >= ticker.next && (sending || silence < ticker.period/2) {
			ticker.tick(present, r.totals())
		}
		// While this host stalls, a device on it does too.
		silence, before = silence+min(present.Sub(before), 2*longestSleep), present
		sent, arrived := r.counts()
		if sending || arrived != received {
			silence, received = 0, arrived
		}
		if silence > wait || sent == arrived && silence > forDuplicates {
			return nil
		}
		if r.sleeps && !busy && wake.Sub(present) > spinFrom {
			clock.Wait(min(wake.Add(-spinFrom), present.Add(longestSleep)))
		}
	}
}

// send gives each leg that is not done a turn, and returns when one wants the next.
func (r *trial) send(present units.Time, interrupted bool) (wake units.Time, sending bool, err error) {
	wake = units.Never
	for _, l := range r.legs {
		if l.sender.done() {
			continue
		}
		next, err := l.sender.step(present, interrupted)
		if err = cmp.Or(err, l.sender.watch(present)); err != nil {
			return 0, false, err
		}
		wake, sending = min(wake, next), true
	}
	return wake, sending, nil
}

// poll reads many more frames than send writes, so that a backlog never builds up on the way
// back. It reports whether a port may hold still more.
func (r *trial) poll() (busy bool, err error) {
	const rounds = 8 * batchesPerPoll
	for _, p := range r.ports {
		more := true
		for round := 0; round < rounds && more; round++ {
			arrived, departed, err := p.Poll(r.in[:], r.left[:])
			if err != nil {
				return false, err
			}
			for _, l := range r.legs {
				if l.sender.port == p {
					l.depart(r.left[:departed])
				}
				if l.in == p {
					l.arrive(r.in[:arrived])
				}
			}
			more = arrived >= len(r.in)/2 || departed == len(r.left)
		}
		busy = busy || more
	}
	return busy, nil
}

// counts returns how many frames have left, and how many of them are accounted for.
func (r *trial) counts() (sent, arrived uint64) {
	for _, l := range r.legs {
		sent, arrived = sent+l.sender.ledger.last.packets, arrived+l.received+l.damaged
	}
	return sent, arrived
}

func (r *trial) totals() (sum totals) {
	for _, l := range r.legs {
		sent := l.sender.totals()
		sum.packets, sum.wire, sum.received = sum.packets+sent.packets, sum.wire+sent.wire, sum.received+l.received
		sum.fillers, sum.underruns = sum.fillers+sent.fillers, sum.underruns+sent.underruns
		for i := range l.gauges {
			g := &l.gauges[i]
			sum.lost, sum.late, sum.duplicates = sum.lost+g.missing(), sum.late+g.late, sum.duplicates+g.duplicates
			sum.delay, sum.samples = sum.delay+g.latency.sum, sum.samples+g.latency.samples
		}
	}
	return sum
}
