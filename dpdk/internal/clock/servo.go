package clock

import "time"

const (
	// Two crystals, each within Ethernet's 100 ppm, and room to catch up.
	largestTrim = 300e-6
	// The loop is critically damped. With a time constant of this many leads, a
	// NIC that is 100 ppm off uses a fifth of the lead before it is caught.
	leadsPerTimeConstant = 5000
	// Lags are averaged over this share of it, as each is out by up to a frame.
	smoothing = 1.0 / 8
	// A lag of more leads than this is a stall or a PAUSE, and says nothing of the crystal.
	largestLag = 1.5
	// A NIC that needs more than largestTrim for this many time constants cannot be followed.
	giveUpAfter = 10
)

// Servo locks the byte clock to a NIC, whose crystal is not the processor's.
// Left alone, a slow NIC would queue ever more frames and a fast one run dry.
// It is a proportional-integral loop on how far the NIC trails the byte clock.
type Servo struct {
	// Lead is how far ahead of the wire the NIC is fed: the room for error.
	Lead time.Duration

	lag, drift float64
	// atLimit is the seconds spent at largestTrim, less those spent within it.
	atLimit float64
}

func (s *Servo) timeConstant() float64 { return leadsPerTimeConstant * s.Lead.Seconds() }

// Trim takes the lag that was seen after an interval, and returns the share by
// which to lengthen each byte's time.
func (s *Servo) Trim(lag, interval time.Duration) float64 {
	tau := s.timeConstant()
	seconds := min(interval.Seconds(), smoothing*tau)
	bounded := limit(lag.Seconds(), largestLag*s.Lead.Seconds())
	s.lag += (bounded - s.lag) * seconds / (smoothing * tau)
	wanted := s.drift + 2*s.lag/tau
	trim := limit(wanted, largestTrim)
	if trim != wanted {
		s.atLimit += seconds
		return trim
	}
	s.atLimit = max(s.atLimit-seconds, 0)
	if bounded == lag.Seconds() {
		s.drift += bounded * seconds / (tau * tau)
	}
	return trim
}

// Lost reports whether the NIC is further off than any crystal, so that what is
// being followed cannot be its pace.
func (s *Servo) Lost() bool { return s.atLimit > giveUpAfter*s.timeConstant() }

func limit(value, bound float64) float64 { return min(max(value, -bound), bound) }
