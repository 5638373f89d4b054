package passive

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// persistence tells a queue from jitter. Both delay packets, but a queue that a
// flow keeps is still there after it could have drained twice, and jitter is
// drawn afresh.
type persistence struct {
	sampledAt units.Time
	last      time.Duration
	// The sums are of the sampled delays, and of their changes.
	samples, delays, changes float64
}

func (p *persistence) add(at units.Time, queue time.Duration) {
	if p.samples > 0 && float64(at.Sub(p.sampledAt)) < 2*p.delays/p.samples {
		return
	}
	p.samples, p.delays, p.changes = p.samples+1, p.delays+float64(queue), p.changes+math.Abs(float64(queue-p.last))
	p.sampledAt, p.last = at, queue
}

// churn is the mean change from one sample to the next, over the mean delay.
func (p *persistence) churn() float64 { return p.changes / p.delays }
