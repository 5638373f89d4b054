// The multi-rate train: a staircase of rates that tries several of them in one
// pass while loading the path only at their average. From Yin's 2017
// dissertation on RAPID.

package pacer

import (
	"math"

	"github.com/byteclock/byteclock/internal/units"
)

// Train is the shape of a multi-rate train. With one packet to a step it is a chirp.
type Train struct {
	// Steps is the number of rates; PerStep, the packets sent at each.
	Steps, PerStep int
	// Ratio is each step's rate over that of the step before.
	Ratio float64
}

// DefaultTrain returns RAPID's shape: 4 rates, 15% apart, of 16 packets each.
func DefaultTrain() Train { return Train{Steps: 4, PerStep: 16, Ratio: 1.15} }

// Len returns the number of packets in the train.
func (t Train) Len() int { return t.Steps * t.PerStep }

// Rates appends each step's rate to rates, lowest first, such that a train of
// equal packets averages mean. Slow steps last longer, so that average is the
// harmonic mean of the rates. Packet i is followed by the gap of step i/PerStep.
func (t Train) Rates(rates []units.Rate, mean units.Rate) []units.Rate {
	// The train's duration, in units of its first step's.
	duration := float64(t.Steps)
	if t.Ratio != 1 {
		duration = (1 - math.Pow(t.Ratio, -float64(t.Steps))) / (1 - 1/t.Ratio)
	}
	rate := mean * units.Rate(duration/float64(t.Steps))
	for range t.Steps {
		rates = append(rates, rate)
		rate *= units.Rate(t.Ratio)
	}
	return rates
}
