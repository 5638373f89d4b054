// Package training is the train command. It makes probe trains of known
// available bandwidth on the link model, to fit the learned estimators and to
// score every method. It writes only the model that the user names.
package training

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/pacer"
)

// Scenario is a path, the hosts at its ends and the trains sent over it.
type Scenario struct {
	Path link.Config
	// Size is that of each probe on the wire.
	Size  units.Bytes
	Shape pacer.Train
	// Bias and Aim are the mean and standard deviation of the logarithm of a
	// train's average rate over the path's mean available bandwidth.
	Bias, Aim float64
	// SendJitter is the mean lateness of a probe, as a share of its gap.
	SendJitter float64
	Interrupts Interrupts
}

// Available returns the path's long-run available bandwidth.
func (s Scenario) Available() units.Rate {
	least := units.Rate(math.Inf(1))
	for _, hop := range s.Path.Hops {
		least = min(least, hop.Rate-hop.Cross.Rate)
	}
	return least
}

// These shares of the scenarios have slots or jitter, and a link that is about half
// full or more. The trees are of a fixed size, so more of either costs accuracy elsewhere.
const roughShare, heavyShare = 0.08, 0.1

type dice struct{ *rand.Rand }

func (d dice) chance(p float64) bool             { return d.Float64() < p }
func (d dice) between(low, high float64) float64 { return low + (high-low)*d.Float64() }

// scale draws evenly on a logarithmic scale.
func (d dice) scale(low, high float64) float64 { return low * math.Pow(high/low, d.Float64()) }

// gaps draws a time between two multiples of a gap in nanoseconds.
func (d dice) gaps(gap, low, high float64) time.Duration {
	return time.Duration(gap * d.scale(low, high))
}

func pick[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }

// scenario draws from everything that the built-in model is meant to serve.
func (d dice) scenario() Scenario {
	capacity := units.Rate(d.scale(100e6, 100e9))
	s := Scenario{
		Size:  pick[units.Bytes](d, 9038, 9038, 9038, 1538, 1538, units.Bytes(d.scale(500, 9038))),
		Shape: d.shape(),
		Bias:  d.NormFloat64() * pick(d, 0.1, 0.1, 0.1, 0.1, 0.35),
		Aim:   pick(d, d.between(0, 0.15), d.between(0.05, 0.2), d.between(0.05, 0.2), d.scale(0.15, 0.7)),
	}
	load := pick(d, d.between(0.1, 0.4), d.between(0.1, 0.6), d.between(0, 0.85))
	if d.chance(heavyShare) {
		load = d.between(0.45, 0.7)
	}
	tight := link.Hop{Rate: capacity, Cross: d.cross(capacity, load)}
	available := tight.Rate - tight.Cross.Rate
	if d.chance(0.05) {
		tight.Burst = units.Bytes(d.scale(1, 4) * float64(s.Size))
	}
	if d.chance(0.05) {
		tight.Buffer = units.Bytes(d.scale(3, 30) * float64(s.Size))
	}
	if d.chance(0.1) {
		tight.Loss, tight.LossRun = d.scale(0.001, 0.05), pick(d, 1, 1, d.scale(2, 20))
	}
	if d.chance(roughShare) {
		d.roughen(&tight, available.Nanos(s.Size))
	}
	s.Path = link.Config{Hops: []link.Hop{tight}, Seed: d.Uint64()}
	for range pick(d, 0, 0, 0, 0, 0, 0, 1, 1, 1, 2+d.IntN(3)) {
		load := d.between(0, 0.6)
		rate := available * units.Rate(d.scale(1.05, 3)/(1-load))
		s.Path.Hops = append(s.Path.Hops, link.Hop{Rate: rate, Cross: d.cross(rate, load)})
	}
	d.Shuffle(len(s.Path.Hops), func(i, j int) { s.Path.Hops[i], s.Path.Hops[j] = s.Path.Hops[j], s.Path.Hops[i] })
	d.addHostNoise(&s, available.Nanos(s.Size))
	return s
}

// roughen adds the slots of Wi-Fi and cable, or jitter, on the scale of the probes' gap.
func (d dice) roughen(hop *link.Hop, gap float64) {
	if d.chance(0.5) {
		hop.Jitter, hop.JitterHold = d.gaps(gap, 0.3, 12), d.gaps(gap, 5, 150)
	} else {
		hop.Slot = d.gaps(gap, 1, 25)
	}
}

func (d dice) shape() pacer.Train {
	switch roll := d.Float64(); {
	case roll < 0.78:
		return pacer.DefaultTrain()
	case roll < 0.88:
		steps := 2 + d.IntN(7)
		return pacer.Train{Steps: steps, PerStep: int(d.scale(16, 400)) / steps, Ratio: math.Pow(d.scale(1.15, 3), 1/float64(steps-1))}
	case roll < 0.95:
		return pacer.Train{Steps: 1, PerStep: int(d.scale(8, 500)), Ratio: 1}
	default:
		steps := int(d.scale(8, 64))
		return pacer.Train{Steps: steps, PerStep: 1, Ratio: math.Pow(d.scale(2, 30), 1/float64(steps-1))}
	}
}

func (d dice) cross(capacity units.Rate, load float64) link.Cross {
	if load < 0.01 {
		return link.Cross{}
	}
	cross := link.Cross{
		Pattern: pick(d, link.CBR, link.Smooth, link.Bursty, link.Bursty, link.Bursty),
		Rate:    capacity * units.Rate(load),
		Size:    pick[units.Bytes](d, 1538, 1538, 1538, 1538, 9038, units.Bytes(d.scale(400, 1538))),
	}
	if cross.Pattern == link.Bursty && d.chance(0.6) {
		cross.Burst = units.Bytes(d.scale(10e3, 120e3))
	}
	return cross
}

// addHostNoise scales the noise with the gap, which is all that the features see.
func (d dice) addHostNoise(s *Scenario, gap float64) {
	if d.chance(0.15) {
		s.SendJitter = d.scale(0.005, 0.5)
	}
	switch roll := d.Float64(); {
	case roll < 0.42:
		s.Path.Receiver.Jitter = d.gaps(gap, 0.0001, 0.003)
	case roll < 0.54:
		s.Path.Receiver.Jitter = d.gaps(gap, 0.003, 0.5)
	case d.chance(0.3):
		// A NIC's own timer is steadier than any interrupt handler.
		s.Path.Receiver = link.Receiver{Coalesce: d.gaps(gap, 2, 40), Spacing: d.gaps(gap, 0.003, 0.1), Jitter: d.gaps(gap, 0.0001, 0.01)}
	default:
		period := d.gaps(gap, 1.5, 50)
		share := func() time.Duration { return time.Duration(float64(period) * d.scale(0.005, 0.3)) }
		s.Interrupts = Interrupts{Period: period, Throttled: d.chance(0.4), Polls: d.chance(0.5), Latency: share(), Cost: d.gaps(gap, 0.01, 0.3)}
		if d.chance(0.3) {
			s.Interrupts.Lag = share()
		}
	}
	if d.chance(0.03) {
		s.Path.Reorder, s.Path.ReorderBy = d.scale(0.005, 0.1), d.gaps(gap, 1, 10)
	}
}
