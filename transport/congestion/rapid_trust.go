package congestion

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// Discredited estimates are ignored for firstHold round trips, and for twice as
// long each time that it happens again.
const firstHold, longestHold = 8, 512

// trust is whether trains can be believed. The token bucket of a shaper or a
// policer lets a short burst through at any rate, so there they always promise more.
type trust struct {
	// raisedAt is when trains last raised the rate.
	raisedAt units.Time
	// ceiling, if set, is what got through when they proved wrong. No scouts are
	// sent until the rate is well past it.
	ceiling units.Rate
	// drops means that the path dropped packets with no queue to warn of it.
	drops bool

	holdRounds int
	holdLeft   time.Duration
}

func (t *trust) lose(delivered units.Rate, round time.Duration, drops bool) {
	if !t.holding() {
		t.holdRounds = clamp(2*t.holdRounds, firstHold, longestHold)
	}
	t.ceiling, t.drops, t.holdLeft = delivered, drops, time.Duration(t.holdRounds)*round
}

// forgive takes back what a loss was blamed for, once it has another explanation.
func (t *trust) forgive() {
	if t.drops {
		*t = trust{raisedAt: t.raisedAt}
	}
}

func (t *trust) pass(s *sample, rate units.Rate) {
	t.holdLeft -= min(s.end.Sub(s.begin), t.holdLeft)
	if !t.holding() && min(rate, s.arrivalRate()) > 1.5*t.ceiling {
		*t = trust{raisedAt: t.raisedAt}
	}
}

func (t *trust) holding() bool { return t.holdLeft > 0 }

func (t *trust) shunsBursts() bool { return t.drops && t.holding() }
