package congestion

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// entryGrowth, each round trip until a loss, stands in for slow start.
const entryGrowth = 0.2

// shadowCubic follows the window that CUBIC would have in another controller's place.
type shadowCubic struct {
	cubic cubic
	// window is in packets, and the whole group's. It was last cut at lowered.
	window  float64
	lowered units.Time
}

// rate takes a step's outcome, and returns what CUBIC would send, up to most. It starts from first.
func (c *shadowCubic) rate(now units.Time, s *step, group *member, first, most units.Rate, trip, round time.Duration, path *Path) units.Rate {
	flows, heard := group.flows(), group.heard() // any member's loss cuts the window
	packets := func(rate units.Rate) float64 { return ratio(rate.BytesIn(trip), path.PacketSize) * float64(flows) }
	switch {
	case c.window == 0:
		c.window = packets(first)
	case (s.lost > 0 || heard) && s.end > c.lowered:
		if c.window, c.lowered = c.cubic.shrink(c.window), now; !heard {
			group.tell()
		}
	case c.lowered == 0:
		c.window *= 1 + entryGrowth*min(ratio(s.length, round), 1)
	default:
		for range flows * (s.packets - s.lost) {
			c.window = c.cubic.grow(c.window, now, path)
		}
	}
	c.window = max(min(c.window, packets(most)), 1)
	return min(units.RateOf(units.Bytes(c.window*float64(path.PacketSize)/float64(flows)), trip), lineRate(path))
}
