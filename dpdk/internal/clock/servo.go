package clock

import "time"

const (
	// Two crystals, each within Ethernet's 100 ppm, and room to catch up.
	largestTrim = 300e-6
	// The loop is critically damped, and settles in a few of these.
	servoSeconds = 0.25
)

// Servo locks the byte clock to a NIC, whose crystal is not the processor's.
// Left alone, a slow NIC would queue ever more frames and a fast one run dry.
// It is a proportional-integral loop on how far the NIC trails the byte clock.
type Servo struct{ drift float64 }

// Trim takes the lag that was seen over the last interval, and returns the
// share by which to lengthen each byte's time.
func (s *Servo) Trim(lag, interval time.Duration) float64 {
	proportional := 2 * lag.Seconds() / servoSeconds
	// A long lag is a pause or a stall, and says nothing of the crystal.
	if limit(s.drift+proportional) == s.drift+proportional {
		s.drift = limit(s.drift + lag.Seconds()*min(interval.Seconds(), servoSeconds/4)/(servoSeconds*servoSeconds))
	}
	return limit(s.drift + proportional)
}

func limit(trim float64) float64 { return min(max(trim, -largestTrim), largestTrim) }
