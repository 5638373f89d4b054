// The rates that rapid reads from the stretch of its steps.

package congestion

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// leastShare is the share below which a flow's own steps leave no trace in the delay.
	leastShare = 0.02
	// The fit needs leastPairs of steps, and remembers fitPairs or fitTime, whichever is less.
	leastPairs, fitPairs, fitTime = 6, 256, 2 * time.Second
)

// capacityFit finds the capacity by least squares. From one busy step to the
// next the cross traffic stays much the same, so the stretch changes by the
// change in the flow's own rate over the capacity. It works with one over the
// capacity, which noise leaves unbiased.
type capacityFit struct {
	member // a group has one share of the capacity
	// Sums of the products of x, the change in rate, and y, the change in stretch.
	xx, xy, yy, pairs float64
	// inverse is the estimate, and most a standard error above the fit.
	inverse, most float64
}

func (c *capacityFit) reset(capacity units.Rate) {
	*c = capacityFit{member: c.member, inverse: 1 / float64(capacity), most: 1 / float64(capacity)}
}

func (c *capacityFit) observe(last, s *step, overflowing bool) {
	if last.sending <= 0 || s.sending <= 0 {
		return
	}
	x, y := float64(s.sendRate()-last.sendRate()), s.stretch(overflowing)-last.stretch(overflowing)
	keep := 1 - clamp(ratio(s.length, fitTime), 1.0/fitPairs, 0.5)
	c.xx, c.xy, c.yy, c.pairs = c.xx*keep+x*x, c.xy*keep+x*y, c.yy*keep+y*y, c.pairs*keep+1
	if c.pairs < leastPairs || c.xx == 0 {
		return
	}
	slope := c.xy / c.xx
	doubt := math.Sqrt(max(c.yy/c.xx-slope*slope, 0)/(c.pairs-4)) + 1e-18
	// The estimate moves as far as the fit is sure, so a vague fit leaves it alone.
	c.inverse += (slope - c.inverse) * min((1-keep)*min(0.3*c.inverse/doubt, 4), 1)
	c.inverse = max(clamp(c.inverse, slope-1.5*doubt, slope+2*doubt), leastShare/4/float64(s.sendRate()))
	c.most = slope + doubt
}

// atLeast corrects the capacity by a rate that the path has carried.
func (c *capacityFit) atLeast(carried units.Rate) {
	if carried > 1.25*c.rate() {
		c.reset(carried)
	}
}

func (c *capacityFit) rate() units.Rate { return units.Rate(1 / max(c.inverse, 1/float64(fastest))) }

// surely is a rate that the capacity is unlikely to be below.
func (c *capacityFit) surely() units.Rate { return min(c.rate(), units.Rate(1/max(c.most, c.inverse))) }

// sharedAt reports whether a queue that stands at this rate must have others'
// traffic in it. Behind a shaper the fit reads the shaper's own rate.
func (c *capacityFit) sharedAt(rate units.Rate) bool {
	return c.pairs >= leastPairs && c.surely() > 1.3*rate
}

func (c *capacityFit) share(rate units.Rate) float64 {
	return clamp(ratio(rate, c.rate())*float64(c.flows()), leastShare, 1)
}

// throughput averages times and bytes, not rates, so that an error in one anchor cancels in the next step.
type throughput struct{ bytes, delivered, sending, arriving float64 }

func (t *throughput) add(s *step, deliveredShare float64, memory time.Duration) {
	keep := max(1-ratio(max(s.sending, s.arriving), memory), 0.6)
	t.bytes = t.bytes*keep + float64(s.bytes)
	t.delivered = t.delivered*keep + float64(s.bytes)*deliveredShare
	t.sending = t.sending*keep + float64(s.sending)
	t.arriving = t.arriving*keep + float64(s.arriving)
}

func (t *throughput) sent() units.Rate {
	return rateOver(units.Bytes(t.bytes)+1, time.Duration(t.sending))
}

// arrived allows for stamps from one batch, which look faster than they were sent.
func (t *throughput) arrived() units.Rate {
	return min(rateOver(units.Bytes(t.delivered)+1, time.Duration(t.arriving)), 1.5*t.sent())
}

const (
	// roomMemory is a few trains on a quiet path.
	roomMemory = 12 * time.Millisecond
	// Scouts are sent while fast steps find scoutHeadroom above the pace: most of what cruiseGain can show.
	scoutHeadroom, mostHeadroom = 0.12, 0.5
)

// room holds means over the fast steps that met no standing queue.
type room struct {
	// mean is the available bandwidth, and headroom the part of it above the pace.
	mean                        units.Rate
	variance, headroom, stretch float64
	scouting                    bool
	// rising counts the steps in a row that found well more than the mean, on a quiet
	// link that the flow had filled. There only a faster link can be the cause.
	rising int
	// raised is when trains last raised the rate.
	raised units.Time
}

// findRoom raises the rate towards what the fast steps show to be available.
func (r *rapid) findRoom(now units.Time, s *step) {
	room, sent, stretch := &r.room, s.sendRate(), max(s.stretch(false), 0.7)
	// What the flow sent then, not now: results keep coming for a round trip.
	pace := min(r.rate, rateOver(r.last.bytes+s.bytes, r.last.sending+s.sending))
	capacity := clamp(r.capacity.rate(), sent/units.Rate(max(stretch, 1)), 4*sent)
	if r.bucket.rate > 0 {
		capacity = sent / units.Rate(max(stretch, 1)) // bursts showed the rate of the link, not of the limit
	}
	available := clamp(sent-capacity*units.Rate(stretch-1), 0, 4*r.rate)

	// A flow lately had the whole link, and now its scouts find no room at all, though
	// no queue stands. The link has slowed, which the fit cannot tell while it is not busy.
	empty := r.delay.queue < r.delay.target/4
	if s.burst && empty && available == 0 && room.mean < 0.9*pace && r.rival.had > 0.9*capacity {
		capacity = sent / units.Rate(stretch)
		r.capacity.reset(capacity)
		available, room.mean, room.variance = capacity, capacity, 0
	}

	weight, miss := clamp(ratio(2*s.length, roomMemory), 1.0/8, 0.5), float64(available-room.mean)
	if room.rising++; miss < 0.05*float64(pace) || r.delay.noise > leastTarget || r.rate < 0.9*r.capacity.rate() {
		room.rising = 0
	} else if room.rising > 2 {
		weight = 0.5 // three in a row well above the mean are a change, not chance (fitted)
	}
	room.mean = min(room.mean+units.Rate(weight*miss), max(sent, r.rate))
	room.variance += weight * ((1-weight)*miss*miss - room.variance)
	room.stretch += weight * (stretch - room.stretch)
	room.headroom += weight * (min(ratio(available, pace)-1, mostHeadroom) - room.headroom)

	// The more cross traffic there is, and the more it varies, the more is left free (fitted).
	cross := max(capacity-room.mean, 0)
	goal := 0.98*room.mean - cross*(0.12+1.5*units.Rate(math.Sqrt(room.variance))/capacity)
	// Every flow sees the same room, so each takes a part that matches its part of the load.
	part := max(pace/(pace+cross), 1.0/3)
	if r.background {
		goal -= capacity / 10
	} else if room.scouting && room.stretch < 1.05 {
		goal, part = 0.9*room.mean, max(part, 0.7) // scouts have met no limit, so the rest is not cross traffic
	}
	if room.scouting = empty && room.headroom > scoutHeadroom && r.bucket.rate == 0; empty && goal > pace {
		if claim := pace + part*(goal-pace); claim > r.rate {
			r.rate, room.raised = claim, now
		}
	}
}
