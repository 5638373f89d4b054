package congestion

import (
	"math"
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// A step that left in one batch has an enormous rate, and its stamps say nothing.
func TestOneBurstDoesNotSpoilTheCapacity(t *testing.T) {
	const capacity, length = 100 * units.Mbps, 20 * time.Millisecond
	busy := func(rate units.Rate) *step {
		return &step{span: span{sending: length, arriving: capacity.TimeFor(rate.BytesIn(length)), bytes: rate.BytesIn(length)}, length: length}
	}
	fast, slow := busy(115*units.Mbps), busy(88*units.Mbps)
	burst := &step{span: span{sending: time.Microsecond, arriving: time.Microsecond, bytes: 12 * units.KB}, length: time.Microsecond}

	var fit capacityFit
	fit.reset(5 * capacity)
	fit.observe(slow, burst, true, false)
	for range 20 {
		fit.observe(slow, fast, true, false)
		fit.observe(fast, slow, true, false)
	}
	if got := fit.rate(); math.Abs(float64(got/capacity)-1) > 0.1 {
		t.Errorf("the capacity is %v, want about %v", got, capacity)
	}
}
