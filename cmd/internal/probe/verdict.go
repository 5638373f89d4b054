package probe

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// widestReliable is the furthest that an interval may reach from a reliable estimate, on average.
const widestReliable = 0.2

// width returns half of the interval, as a share of the estimate.
func (b Bandwidth) width() float64 { return float64((b.High - b.Low) / (2 * b.Available)) }

// judged returns b as it may be shown: with the estimate inside its interval,
// reliable only if that is narrow, and otherwise with no more than two digits.
func (b Bandwidth) judged() Bandwidth {
	if b.Available <= 0 {
		return Bandwidth{}
	}
	b.Low = max(min(b.Low, b.Available), 0)
	if !b.AtLeast {
		b.Reliable = b.Reliable && b.Available <= b.High && b.width() <= widestReliable
		b.High = max(b.High, b.Available)
	}
	if !b.Reliable {
		b.Low, b.Available, b.High = twoDigits(b.Low, math.Floor), twoDigits(b.Available, math.Round), twoDigits(b.High, math.Ceil)
	}
	return b
}

func twoDigits(rate units.Rate, round func(float64) float64) units.Rate {
	if rate <= 0 {
		return 0
	}
	unit := math.Pow(10, math.Floor(math.Log10(float64(rate)))-1)
	return units.Rate(round(float64(rate)/unit) * unit)
}

// noteDoubt says why an answer is not reliable, and what would help.
func (s *session) noteDoubt() {
	noise := s.noise.Round(100 * time.Microsecond)
	switch {
	case methodNamed(s.Method).name != Auto && s.isNoisy():
		s.notef("Delay on this path varies by %v, too much for this method's short trains; use --method auto.", noise)
	case s.isNoisy():
		s.notef("Delay on this path varies by %v, or its rate changes; raise --max-time and --max-bytes, or use --watch.", noise)
	default:
		s.notef("The probes were too few, or disagreed; raise --max-time and --max-bytes, or use --watch.")
	}
}
