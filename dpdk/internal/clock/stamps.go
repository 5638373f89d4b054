package clock

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// A fit may be out by this much, and a NIC may hold a frame for this long
	// before it shows it.
	fitError, longestHold = 50 * time.Microsecond, 200 * time.Microsecond
	// A fit to the arrivals is believed once it has been right so many times in a row.
	proof = 8
)

// Stamps turns a NIC's receive stamps into host time, but only while they agree
// with when the frames were polled. Drivers have offered stamps that stand
// still, that were never written, and that are on another clock than the one
// they read.
type Stamps struct {
	// Clock is fitted to readings of the NIC's clock, if its driver has any.
	Clock Fit
	// arrivals is fitted to the stamps themselves, for when Clock does not agree.
	arrivals Fit
	agreed   int
}

// Time returns the arrival time of a frame that was not yet there at earliest
// and was polled at polled. If the stamp cannot be believed, that is polled.
func (s *Stamps) Time(ticks uint64, earliest, polled units.Time) (at units.Time, believed bool) {
	agrees := func(fit *Fit) bool {
		at = fit.Time(ticks)
		return fit.Ready() && at >= earliest.Add(-longestHold) && at <= polled.Add(fitError)
	}
	if agrees(&s.Clock) {
		return at, true
	}
	s.arrivals.Observe(ticks, polled)
	if s.agreed = min(s.agreed+1, proof); !agrees(&s.arrivals) {
		s.agreed = 0
	}
	if s.agreed < proof {
		return polled, false
	}
	return at, true
}
