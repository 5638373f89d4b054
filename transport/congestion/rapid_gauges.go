package congestion

import (
	"time"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// A queue counts as standing from leastThreshold, or from the delay of a few
	// packets or a few times the path's jitter if those are more.
	leastThreshold   = 300 * time.Microsecond
	thresholdPackets = 2
	thresholdJitters = 2.5
	mostJitter       = 8 * time.Millisecond
	// A sender that has stalled lately is allowed a queue that keeps the link
	// busy through its next stall.
	stallThreshold, stallMemory = 1200 * time.Microsecond, 500 * time.Millisecond
	// longestQueue keeps nonsense stamps from overflowing the arithmetic.
	longestQueue = 10 * time.Second
	jitterMemory = 32
	// flatTime is how long a delay must stay level, on top of two round trips,
	// before it may be taken for a longer route.
	// A background flow is often too small to tell, so it waits far longer.
	flatTime, backgroundFlatTime = 100 * time.Millisecond, 10 * time.Second
)

// queueGauge follows the standing queue: the least queue delay in each sample.
type queueGauge struct {
	base             baseDelay
	lastLeast        time.Duration // one-way delay in the train before
	delay, threshold time.Duration
	last, beforeLast time.Duration
	jitter           time.Duration

	stallsUntil units.Time
	flatSince   units.Time
	flatAt      time.Duration
}

// measure returns a train's least queue delay. It takes two trains in a row to
// lower the base, since one late departure stamp makes a delay look too short.
func (q *queueGauge) measure(t *train) time.Duration {
	if t.stalled {
		q.stallsUntil = t.end.Add(stallMemory)
	}
	if !q.base.known {
		q.lastLeast = t.least
	}
	confirmed := max(t.least, q.lastLeast)
	q.lastLeast = t.least
	return clamp(q.base.queue(t.end, confirmed)-(confirmed-t.least), 0, longestQueue)
}

func (q *queueGauge) observe(s *sample, packetTime time.Duration) {
	q.delay, q.last, q.beforeLast = s.queue, q.delay, q.last
	// The second difference is blind to a queue that fills or drains steadily.
	bend := min((q.delay - 2*q.last + q.beforeLast).Abs(), 2*q.threshold, mostJitter)
	q.jitter += (bend - q.jitter) / jitterMemory
	q.threshold = max(leastThreshold, thresholdPackets*packetTime,
		time.Duration(thresholdJitters*float64(q.jitter)))
	if s.end < q.stallsUntil {
		q.threshold = max(q.threshold, stallThreshold)
	}
}

// mark says how firmly the queue stands, from zero to one. It is graded so that
// flows whose thresholds differ a little do not act very differently.
func (q *queueGauge) mark() float64 { return clamp(ratio(q.delay, q.threshold)-0.5, 0, 1) }

// brief is how long a staircase and a sample may last. It does not depend on the
// round trip, so that all flows see a queue alike, but it must outlast the jitter.
func (q *queueGauge) brief() time.Duration { return max(briefTrain, 20*q.jitter) }

func (q *queueGauge) standing() bool { return q.delay > q.threshold }

func (q *queueGauge) overloaded() bool { return q.delay > 2*q.threshold && q.last > q.threshold }

// isLongerPath reports whether the delay has stayed raised and level for so long
// that it may be no queue at all.
func (q *queueGauge) isLongerPath(s *sample, wait time.Duration) bool {
	if q.mark() == 0 || (q.delay-q.flatAt).Abs() > q.threshold/2 {
		q.flatSince, q.flatAt = s.end, q.delay
	}
	return s.end.Sub(q.flatSince) > wait
}

func (q *queueGauge) rebase() {
	q.base.least += q.delay
	q.delay, q.last, q.beforeLast = 0, 0, 0
}

const (
	// insensitive is the share below which the flow's own steps leave no trace in the delay.
	insensitive = 0.05
	leastShare  = 0.02
	// The capacity is a mean over so many trains, or so much time if that is fewer.
	capacityTrains = 64
	guessTrains    = 8
	capacityTime   = 500 * time.Millisecond
)

// capacityGauge measures the bottleneck's capacity, and so the flow's share of
// it. A busy FIFO link stretches time by (sent+cross)/capacity. The cross traffic
// is much the same for both halves of a staircase, so the difference between
// their stretches leaves the capacity alone.
type capacityGauge struct {
	inverse float64 // of the capacity: this is what noise leaves unbiased
	trains  int
}

// reset replaces the mean with a guess, which a few trains will outweigh.
func (c *capacityGauge) reset(capacity units.Rate) {
	c.inverse, c.trains = 1/float64(capacity), guessTrains
}

// doubt lets the next trains count for more: the link may have changed.
func (c *capacityGauge) doubt() { c.trains = min(c.trains, 2) }

func (c *capacityGauge) observe(t *train) {
	half := len(t.probes) / 2
	slowRate, slow := stretch(t.probes[:half+1])
	fastRate, fast := stretch(t.probes[half:])
	if slow <= 0 || fast <= 0 || fastRate < 1.1*slowRate {
		return
	}
	sent := float64(t.sendRate())
	share := clamp((fast-slow)/float64(fastRate-slowRate)*sent, -2, 3)
	c.trains = min(c.trains+1, capacityTrains)
	// The steps of a small flow leave little trace, so its trains count for less.
	weight := max(1/float64(c.trains), ratio(t.sending, capacityTime)) * clamp(4*c.share(t.sendRate()), 0.3, 1)
	c.inverse = max(c.inverse+(share/sent-c.inverse)*min(weight, 0.5), leastShare/4/sent)
}

// stretch returns the rate at which probes were sent, and that over the rate at
// which they got through.
func stretch(probes []estimator.Probe) (sent units.Rate, by float64) {
	s := spanOf(probes)
	arrived := 0
	for i := range probes[1:] {
		if !probes[i+1].Lost {
			arrived++
		}
	}
	if s.sending <= 0 || arrived == 0 {
		return 0, 0
	}
	return s.sendRate(), ratio(s.arriving, s.sending) * ratio(s.gaps, arrived)
}

func (c *capacityGauge) share(rate units.Rate) float64 {
	return clamp(c.inverse*float64(rate), leastShare, 1)
}

func (c *capacityGauge) rate() units.Rate { return units.Rate(1 / max(c.inverse, 1/float64(fastest))) }

// atLeast corrects the capacity by a rate that the path has carried, and returns it.
func (c *capacityGauge) atLeast(carried units.Rate) units.Rate {
	c.inverse = min(c.inverse, 1/float64(carried))
	return c.rate()
}
