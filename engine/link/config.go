// Package link models one direction of a network path: serializers, recorded
// links, drop-tail and CoDel queues, shapers, policers, delay, jitter, slots,
// route changes, loss, cross traffic and the receiver's interrupts. It reads
// no clock, so the same model runs in virtual time and between real ports. A
// seed fixes every outcome.
//
// All sizes and rates are on the wire.
package link

import (
	"errors"
	"fmt"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// DefaultBuffer is the queue of a hop that names none.
const DefaultBuffer = 2 * units.MB

// Config describes one direction of a path.
type Config struct {
	// Hops run from the sender to the receiver, with a router between each two.
	Hops []Hop
	// Receiver says how arrivals are stamped. Its zero value stamps exactly.
	Receiver Receiver
	// Reorder is the chance that a packet is delayed by up to ReorderBy, and
	// Duplicate the chance that it arrives twice.
	Reorder, Duplicate float64
	ReorderBy          time.Duration
	// Start is when cross traffic begins and what steps are counted from.
	Start units.Time
	Seed  uint64
}

// Hop is a queue, the link that drains it, and that link's delay.
type Hop struct {
	Rate  units.Rate
	Delay time.Duration
	// Buffer is the size of the queue; zero means DefaultBuffer. It always has
	// room for one packet behind the one being sent.
	Buffer units.Bytes
	// Loss is the chance that a packet is lost after it has used the link.
	Loss float64
	// Burst, if set, makes the hop a token-bucket shaper of that depth.
	Burst units.Bytes
	// Policer, if it has a rate, drops excess packets before the queue.
	Policer Policer
	// Steps change Rate, in order of time.
	Steps []Step
	// Cross shares this hop only.
	Cross Cross

	// Trace, if set, drains the queue in place of Rate.
	Trace *Trace
	// CoDel, if set, is the target delay of a CoDel queue.
	CoDel time.Duration
	// LossRun, if above one, is the mean number of packets lost in a row. Loss
	// stays the share of all.
	LossRun float64
	// Jitter is the mean of an exponential delay that is added to Delay, and
	// drawn anew after a mean time of JitterHold. No packet overtakes another.
	Jitter, JitterHold time.Duration
	// Slot makes the link deliver in bursts, as Wi-Fi and cable do. A packet
	// waits for up to twice Slot, and those that have caught up go with it.
	Slot time.Duration
	// Reroutes change Delay, in order of time.
	Reroutes []Reroute
}

// Reroute lengthens a hop's delay, or with a negative By shortens it.
type Reroute struct {
	At, By time.Duration
}

// Policer is a token bucket with no queue.
type Policer struct {
	Rate  units.Rate
	Burst units.Bytes
}

// Step gives a hop a new rate.
type Step struct {
	At   time.Duration
	Rate units.Rate
}

// Receiver models the host that stamps arrivals.
type Receiver struct {
	// Coalesce is how long after a packet its interrupt fires. All that have
	// arrived by then are handed over with it.
	Coalesce time.Duration
	// Spacing is the least time between two stamps: the cost of one packet.
	Spacing time.Duration
	// Jitter is the mean of an exponential delay added to each stamp.
	Jitter time.Duration
}

// Validate names the first value that makes no sense.
func (c Config) Validate() error {
	switch {
	case len(c.Hops) == 0:
		return errors.New("a path needs at least one hop")
	case !isChance(c.Reorder) || !isChance(c.Duplicate):
		return errors.New("reorder and duplicate must be between 0 and 1")
	case min(c.ReorderBy, c.Receiver.Coalesce, c.Receiver.Spacing, c.Receiver.Jitter) < 0:
		return errors.New("reordering, coalescing, spacing and jitter times must not be negative")
	}
	for i, hop := range c.Hops {
		if err := hop.validate(); err != nil {
			return fmt.Errorf("hop %d: %w", i+1, err)
		}
	}
	return nil
}

func (h Hop) validate() error {
	switch {
	case h.Trace != nil && (len(h.Trace.turns) == 0 || len(h.Steps) > 0):
		return errors.New("a trace must have turns, and cannot be combined with rate steps")
	case h.Trace == nil && !isRate(h.Rate):
		return fmt.Errorf("rate %v is not between 1 kb/s and 10 Tb/s", h.Rate)
	case h.Delay < 0:
		return fmt.Errorf("delay %v is negative", h.Delay)
	case h.Buffer < 0 || h.Burst < 0:
		return errors.New("buffer and burst must not be negative")
	case !isChance(h.Loss):
		return fmt.Errorf("loss %v is not between 0 and 1", h.Loss)
	case h.LossRun != 0 && !(h.LossRun >= 1):
		return fmt.Errorf("a run of %v losses is less than one", h.LossRun)
	case h.LossRun > 1 && h.Loss > h.LossRun/(h.LossRun+1):
		return fmt.Errorf("runs of %v losses cannot add up to a share of %v", h.LossRun, h.Loss)
	case min(h.CoDel, h.Jitter, h.JitterHold, h.Slot) < 0:
		return errors.New("CoDel, jitter and slot times must not be negative")
	case h.Policer != Policer{} && (!isRate(h.Policer.Rate) || h.Policer.Burst <= 0):
		return errors.New("a policer needs both a rate and a burst")
	}
	var last time.Duration
	for _, step := range h.Steps {
		if step.At < last {
			return fmt.Errorf("the step at %v is out of order", step.At)
		}
		if !isRate(step.Rate) {
			return fmt.Errorf("the step at %v: rate %v is not between 1 kb/s and 10 Tb/s", step.At, step.Rate)
		}
		last = step.At
	}
	last, delay := 0, h.Delay
	for _, reroute := range h.Reroutes {
		if reroute.At < last {
			return fmt.Errorf("the route change at %v is out of order", reroute.At)
		}
		if last, delay = reroute.At, delay+reroute.By; delay < 0 {
			return fmt.Errorf("the route change at %v leaves a delay of %v", reroute.At, delay)
		}
	}
	return h.Cross.validate()
}

func isChance(p float64) bool { return p >= 0 && p <= 1 }

func isRate(r units.Rate) bool { return r >= units.Kbps && r <= 1e4*units.Gbps }

// perNano converts to bytes per nanosecond, the model's own unit.
func perNano(r units.Rate) float64 { return float64(r) / 8e9 }
