package link

// CoDel, as in RFC 8289, section 5. It decides when a packet reaches the head
// of the queue. That time is known on arrival here, so it is asked then.

import (
	"math"
	"time"
)

// codelInterval is the RFC's: how long a queue may stand before the first drop.
const codelInterval = float64(100 * time.Millisecond)

type codel struct {
	firstAbove, dropNext float64 // firstAbove is zero while the queue is short
	count, lastCount     int
	dropping             bool
}

// drops reports whether to drop the packet that reaches the head at now, given
// whether it waited for longer than the target.
func (c *codel) drops(now float64, above bool) bool {
	switch {
	case !above:
		c.firstAbove, c.dropping = 0, false
		return false
	case c.firstAbove == 0:
		c.firstAbove = now + codelInterval
		return false
	case now < c.firstAbove || c.dropping && now < c.dropNext:
		return false
	case c.dropping:
		c.count++
	default:
		// A queue that is back soon starts at the drop rate that last controlled it.
		recent := c.count - c.lastCount
		if c.count = 1; recent > 1 && now-c.dropNext < 16*codelInterval {
			c.count = recent
		}
		c.dropping, c.dropNext, c.lastCount = true, now, c.count
	}
	c.dropNext += codelInterval / math.Sqrt(float64(c.count))
	return true
}
