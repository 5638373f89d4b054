package passive

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// Sources of a flow's capacity.
const (
	// FromMode is the fastest mode of its packets' spacing, over 25 µs or more.
	FromMode = "mode"
	// FromPairs is the least spacing of single packets, which takes exact stamps.
	FromPairs = "pairs"
	// FromFit is the least-squares fit, which is rough.
	FromFit = "fit"
)

const (
	// The fit is used only where the mode is within fitMargin of the flow's own
	// rate, the fit is fitGain times the mode, and its standard error is within mostSpread.
	mostSpread = 0.04
	fitMargin  = 1.25
	fitGain    = 1.15
	// batchGap is more than a host takes between the stamps of one interrupt's
	// packets. Even spacing below it may be the host's, and not a link's.
	batchGap = 4 * time.Microsecond
)

// reading is a capacity, and where it came from.
type reading struct {
	rate units.Rate
	from string
	// confirmed means that a second, independent way gave the same.
	confirmed bool
}

// capacity weighs the three ways to read it, for a flow of the given wire rate.
func (v *view) capacity(own units.Rate) reading {
	mode, pairs := v.meter.Capacity(), v.spacing.ceiling(v.last.packet)
	fitted, spread := v.fit.capacity()
	// Sending times in whole milliseconds pull the fit to the flow's own rate.
	fits := func(rate units.Rate, within float64) bool {
		return v.last.tick <= time.Microsecond && spread < 2.5*mostSpread && agree(fitted, rate, within)
	}
	// A shaper's bursts leave at the speed of the link behind it, but are few.
	bursts := !fits(pairs, 0.35) && (fits(mode, 0.15) || !v.spacing.bunched())
	switch {
	case agree(pairs, mode, 0.05):
		return reading{mode, FromMode, true}
	case pairs > mode && !bursts && (pairs.TimeFor(v.last.packet) >= batchGap || fits(pairs, 0.35)):
		return reading{pairs, FromPairs, fits(pairs, 0.35)}
	case mode < fitMargin*own && spread < mostSpread && fitted > fitGain*mode:
		return reading{fitted, FromFit, false}
	}
	return reading{mode, FromMode, fits(mode, 0.06)}
}

func agree(a, b units.Rate, within float64) bool { return math.Abs(float64(a/b-1)) <= within }
