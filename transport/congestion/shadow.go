package congestion

import (
	"github.com/byteclock/byteclock/internal/units"
)

// entryGrowth, each round trip until a loss, stands in for slow start.
const entryGrowth = 0.2

// shadowCubic follows the window that CUBIC would have in rapid's place.
type shadowCubic struct {
	cubic cubic
	// window is in packets, and the whole group's. It was last cut at lowered.
	window  float64
	lowered units.Time
}

// shadowRate takes a step's outcome, and returns what CUBIC would send, up to most.
func (r *rapid) shadowRate(now units.Time, s *step, most units.Rate, path *Path) units.Rate {
	c, group, trip := &r.rival.shadow, &r.capacity.member, r.delay.trip+r.delay.queue
	flows, heard := group.flows(), group.heard() // any member's loss cuts the window
	packets := func(rate units.Rate) float64 { return ratio(rate.BytesIn(trip), path.PacketSize) * float64(flows) }
	switch {
	case c.window == 0:
		c.window = packets(max(r.rate, r.rival.had)) // CUBIC would not have yielded meanwhile
	case (s.lost > 0 || heard) && s.end > c.lowered:
		if c.window, c.lowered = c.cubic.shrink(c.window), now; !heard {
			group.tell()
		}
	case c.lowered == 0:
		c.window *= 1 + entryGrowth*min(ratio(s.length, r.round(path)), 1)
	default:
		for range flows * (s.packets - s.lost) {
			c.window = c.cubic.grow(c.window, now, path)
		}
	}
	c.window = max(min(c.window, packets(most)), 1)
	return min(units.RateOf(units.Bytes(c.window*float64(path.PacketSize)/float64(flows)), trip), lineRate(path))
}
