package passive

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// senderClock reads sending times from TCP's timestamp option (RFC 7323). The
// option does not state its unit, so that is found from how fast it runs.
type senderClock struct {
	started bool
	began   units.Time
	last    uint32
	ticks   int64
	// tick is zero while the unit is unknown.
	tick time.Duration
}

// commonTicks are Linux's microsecond option, today's default, and older kernels' jiffies.
var commonTicks = [...]time.Duration{time.Microsecond, time.Millisecond, 4 * time.Millisecond, 10 * time.Millisecond}

// settleTime is how long the option must run before a filling queue no longer hides its unit.
const settleTime = 2 * time.Second

// read returns when a segment left, on the sender's clock.
func (c *senderClock) read(s *segment) (sent units.Time, ok bool) {
	if !s.stamped {
		return 0, false
	}
	if !c.started {
		*c = senderClock{started: true, began: s.at, last: s.stamp, tick: time.Millisecond}
	}
	c.ticks += int64(int32(s.stamp - c.last))
	c.last = s.stamp
	elapsed := s.at.Sub(c.began)
	racing := c.ticks > 1000+10*elapsed.Milliseconds()
	if seen := float64(elapsed) / float64(c.ticks); (racing || elapsed > settleTime) && !nearTick(seen, c.tick) {
		c.tick = 0
		for _, tick := range commonTicks {
			if nearTick(seen, tick) {
				c.tick = tick
			}
		}
	}
	return units.Time(c.ticks) * units.Time(c.tick), c.tick > 0
}

func nearTick(seen float64, tick time.Duration) bool {
	return math.Abs(seen-float64(tick)) < 0.4*seen
}
