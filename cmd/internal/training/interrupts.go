package training

import (
	"time"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
)

// Interrupts describes a receiver that stamps in batches. It is more varied
// than the link model's own, lest the trees learn one NIC's habits.
type Interrupts struct {
	// Period is the wait from a batch's first packet to its interrupt or, if
	// Throttled, from one interrupt to the next. Zero stamps packets as they come.
	Period    time.Duration
	Throttled bool
	// Latency is the mean delay in serving an interrupt, during which packets
	// join its batch. Lag is a further one, during which they do not.
	Latency, Lag time.Duration
	// Cost is the mean time to stamp a packet.
	Cost time.Duration
	// Polls means that packets also join a batch while it is being stamped, as with NAPI.
	Polls bool
}

// hiccups is the share of packets that take several times their usual cost.
const hiccups = 0.05

// restamp replaces true arrival times with those that the receiver would note.
func (in Interrupts) restamp(train []estimator.Probe, d dice) {
	if in.Period == 0 {
		return
	}
	about := func(mean time.Duration) time.Duration { return time.Duration(float64(mean) * d.ExpFloat64()) }
	var served, stamp units.Time
	for i := range train {
		p := &train[i]
		if p.Lost {
			continue
		}
		if p.Arrived > served && (!in.Polls || p.Arrived > stamp) {
			fired := p.Arrived.Add(in.Period)
			switch {
			case served == 0 && in.Throttled:
				// Other traffic began this batch.
				fired = p.Arrived.Add(time.Duration(d.Float64() * float64(in.Period)))
			case in.Throttled:
				fired = max(p.Arrived, served.Add(in.Period))
			}
			served = fired.Add(about(in.Latency/2) + about(in.Latency/2))
			stamp = max(stamp, served.Add(about(in.Lag/2)+about(in.Lag/2)))
		}
		stamp = stamp.Add(in.Cost/2 + about(in.Cost/2))
		if d.chance(hiccups) {
			stamp = stamp.Add(about(4 * in.Cost))
		}
		p.Arrived = stamp
	}
}
