package congestion

import (
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// With that pause in its span, a step that met jitter would pass for a very slow link.
func TestThePauseAfterTheOpeningIsInNoSpan(t *testing.T) {
	const trip, size, rate = 80 * time.Millisecond, 9000, 720 * units.Mbps
	var reader stepReader
	model, path := delayModel{target: leastTarget}, &Path{MinRTT: trip, LatestRTT: trip}
	at := units.Time(time.Second)
	send := func(mark uint32) step {
		for range 8 {
			at = at.Add(rate.TimeFor(size))
			reader.add(at.Add(trip), &Packet{Planned: at, Sent: at, Arrived: at.Add(trip / 2), Size: size, Mark: mark, Stamped: true}, &model, path)
		}
		return reader.finish(&model)
	}
	send(markOpening | markTail)
	at = at.Add(trip / 2)
	if got := send(markTail).sendRate(); got < 0.99*rate {
		t.Errorf("the step after the opening was sent at %v, want %v", got, rate)
	}
}
