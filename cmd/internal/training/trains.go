package training

import (
	"iter"
	"math"
	"math/rand/v2"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// DefaultTrains is how many trains the built-in model is fitted on.
	DefaultTrains = 500_000
	// leastShare drops trains during which cross traffic alone all but filled the link.
	leastShare = 0.03
)

// Mixed yields about count trains, in series from scenarios of every kind.
func Mixed(count int, seed uint64) iter.Seq[[]estimator.Sample] {
	return func(yield func([]estimator.Sample) bool) {
		d := dice{rand.New(rand.NewPCG(seed, 1))}
		for left := count; left > 0; {
			series := d.series(min(int(d.scale(5, 2*estimator.MaxSeries)), estimator.MaxSeries))
			if left -= len(series); !yield(series) {
				return
			}
		}
	}
}

// series is mostly one steady scenario. Some change their load or their whole
// path midway, so that the model learns when not to trust a train's neighbours.
func (d dice) series(length int) (samples []estimator.Sample) {
	s := d.scenario()
	if d.chance(0.8) {
		return s.Trains(length)
	}
	stay, newPath := d.scale(1, float64(length)), d.chance(0.2)
	for len(samples) < length {
		samples = append(samples, s.Trains(min(1+int(stay*d.Float64()), length-len(samples)))...)
		if newPath {
			s = d.scenario()
			continue
		}
		s.Path.Seed = d.Uint64()
		for i, hop := range s.Path.Hops {
			if hop.Cross.Rate > 0 {
				s.Path.Hops[i].Cross.Rate = hop.Rate * units.Rate(max(0.02, min(float64(hop.Cross.Rate/hop.Rate)+d.between(-0.25, 0.25), 0.85)))
			}
		}
	}
	return samples
}

// Trains sends count trains through the scenario, whose path must be valid.
func (s Scenario) Trains(count int) (samples []estimator.Sample) {
	path, err := link.NewPath(s.Path)
	if err != nil {
		panic("training: " + err.Error())
	}
	d := dice{rand.New(rand.NewPCG(s.Path.Seed, 2))}
	var rates []units.Rate
	var now units.Time
	for len(samples) < count {
		train := make([]estimator.Probe, s.Shape.Len())
		// Leave time for the last train's queue to drain.
		now = now.Add(s.Available().TimeFor(s.Size * units.Bytes(len(train)) / 2))
		rates = s.Shape.Rates(rates[:0], s.Available()*units.Rate(math.Exp(s.Bias+s.Aim*d.NormFloat64())))
		now = s.send(path, train, rates, now, d)
		s.Interrupts.restamp(train, d)
		if available := path.Available(train[0].Sent, train[len(train)-1].Sent); available > leastShare*s.Available() {
			samples = append(samples, estimator.Sample{Train: train, Available: available})
		}
	}
	return samples
}

// send fills in one train, and returns when its last probe has arrived.
func (s Scenario) send(path *link.Path, train []estimator.Probe, rates []units.Rate, start units.Time, d dice) (end units.Time) {
	planned, sent := float64(start), start
	// Senders differ in whether a probe's rate sets the gap after it or before it.
	shift := int(s.Path.Seed % 2)
	if s.Shape.PerStep == 1 {
		shift = 0
	}
	for i := range train {
		gap := rates[min((i+shift)/s.Shape.PerStep, len(rates)-1)].Nanos(s.Size)
		sent = max(sent, units.Time(planned).Add(time.Duration(gap*s.SendJitter*d.ExpFloat64())))
		outcome := path.Traverse(sent, link.Frame{Size: s.Size})
		train[i] = estimator.Probe{Sent: sent, Arrived: outcome.At, Size: s.Size, Lost: outcome.Fate != link.Delivered}
		planned += gap
		end = max(end, sent, outcome.At)
	}
	return end
}
