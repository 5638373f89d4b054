package replay

import (
	"fmt"
	"time"

	"github.com/byteclock/byteclock/internal/capture"
	"github.com/byteclock/byteclock/internal/units"
)

// disorder is how far apart the stamps of a host's cores and queues may be. A
// packet stamped earlier by more than this shows that the clock was set back.
const disorder = time.Millisecond

// clock turns a capture's times into gaps, none of them negative.
type clock struct {
	started bool
	latest  units.Time
	// The latest step back was from before to after.
	before, after units.Time
	steps         int
	largest       time.Duration
}

// wait returns the time from the last packet to this one.
func (c *clock) wait(p *capture.Packet) time.Duration {
	if !c.started {
		c.started, c.latest = !p.Untimed, p.Time
		return 0
	}
	gap := p.Time.Sub(c.latest)
	switch {
	case gap < -disorder:
		c.before, c.after = c.latest, p.Time
		c.steps, c.largest = c.steps+1, max(c.largest, -gap)
	case gap < 0:
		return 0
	case c.latest < c.before && p.Time >= c.before && gap > c.before.Sub(c.after)/2:
		// The step is undone at once, so only the stamps between were wrong.
		gap = p.Time.Sub(c.before)
	}
	c.latest = p.Time
	return max(gap, 0)
}

func (c *clock) note() string {
	if c.steps == 0 {
		return ""
	}
	return fmt.Sprintf("its clock steps back %s, by up to %v; the gaps on both sides of a step are kept",
		counted(c.steps, "time"), c.largest.Round(time.Microsecond))
}
