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
	// The fit remembers fitPairs of steps or fitTime, whichever is less.
	fitPairs, fitTime = 256, 2 * time.Second
)

// capacityFit finds the capacity. From one busy step to the next the cross traffic
// stays much the same, so the stretch changes by the change in the flow's own rate
// over the capacity. A link that is idle at times shows less of a change, so all
// steps together give an upper bound. The fit works with one over the capacity,
// which noise leaves unbiased.
type capacityFit struct {
	member    // a group has one share of the capacity
	busy, all regression
	// inverse is the estimate, and most a standard error above the fit.
	inverse, most float64
}

func (c *capacityFit) reset(capacity units.Rate) {
	*c = capacityFit{member: c.member, inverse: 1 / float64(capacity), most: 1 / float64(capacity)}
}

func (c *capacityFit) observe(last, s *step, busy, overflowing bool) {
	if last.sending <= 0 || s.sending <= 0 || last.held || s.held {
		return
	}
	// The error in a stretch is that of its anchors over its length, so short steps count for less.
	weight := float64(min(last.sending, s.sending))
	x, y := weight*float64(s.sendRate()-last.sendRate()), weight*(s.stretch(overflowing)-last.stretch(overflowing))
	keep := 1 - clamp(ratio(s.length, fitTime), 1.0/fitPairs, 0.5)
	if busy && c.busy.add(x, y, keep) {
		slope, doubt := c.busy.slope()
		// The estimate moves as far as the fit is sure, so a vague fit leaves it alone.
		c.inverse += (max(slope, 0) - c.inverse) * min((1-keep)*min(0.3*c.inverse/doubt, 4), 1)
		c.inverse = max(c.inverse, slope-1.5*doubt, leastShare/4/float64(s.sendRate()))
		c.most = slope + doubt
	}
	if !overflowing && c.all.add(x, y, keep) {
		slope, doubt := c.all.slope()
		c.inverse = max(c.inverse, slope-1.5*doubt)
	}
}

func (c *capacityFit) rate() units.Rate { return units.Rate(1 / max(c.inverse, 1/float64(fastest))) }

// surely is a rate that the capacity is unlikely to be below.
func (c *capacityFit) surely() units.Rate { return min(c.rate(), units.Rate(1/max(c.most, c.inverse))) }

// measured tells a fit of busy steps from a first guess.
func (c *capacityFit) measured() bool { return c.busy.pairs >= leastPairs }

func (c *capacityFit) share(rate units.Rate) float64 {
	return clamp(ratio(c.total(rate), c.rate()), leastShare, 1)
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
	// Scouts (see scoutGain) are sent while fast steps find scoutHeadroom above the pace: most of what cruiseGain can show.
	scoutHeadroom, mostHeadroom = 0.12, 0.5
	// None are sent for settlingTrips after a small buffer has overflowed (fitted).
	settlingTrips = 20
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
	room, sent, stretch := &r.room, s.sendRate(), max(s.stretch(false), 0.9)
	// What the flow sent then, not now: results keep coming for a round trip.
	pace := min(r.rate, rateOver(r.last.bytes+s.bytes, r.last.sending+s.sending))
	capacity := clamp(r.capacity.rate(), sent/units.Rate(max(stretch, 1)), 4*sent)
	available := clamp(sent-capacity*units.Rate(stretch-1), 0, 4*r.rate)

	weight, miss := clamp(ratio(2*s.length, roomMemory), 1.0/8, 0.5), float64(available-room.mean)
	if room.rising++; miss < 0.05*float64(pace) || r.delay.noise > leastTarget || r.rate < 0.9*r.capacity.rate() {
		room.rising = 0
	}
	if room.rising > 2 || s.burst && r.proven < r.window {
		weight = 0.5 // three in a row well above the mean are a change, and at start-up there is no mean yet (fitted)
	}
	room.mean = min(room.mean+units.Rate(weight*miss), max(sent, r.rate))
	room.variance += weight * ((1-weight)*miss*miss - room.variance)
	room.stretch += weight * (stretch - room.stretch)
	room.headroom += weight * (min(ratio(available, pace)-1, mostHeadroom) - room.headroom)

	// The more cross traffic there is, and the more it varies, the more is left free (fitted).
	cross := max(capacity-room.mean, 0)
	goal := 0.98*room.mean - cross*(0.12+1.5*units.Rate(math.Sqrt(room.variance))/capacity)
	// Every flow sees the same room, so each takes a part that matches its part of the load.
	flows := units.Rate(r.capacity.flows())
	part := max(pace/(pace+cross), 1/(3*flows))
	if r.background {
		goal -= capacity / 10
	} else if room.scouting && room.stretch < 1.05 {
		goal, part = 0.9*room.mean, max(part, 0.7/flows) // scouts have met no limit, so the rest is not cross traffic
	}
	// Noise makes a step err by its part of the step's length. Room within that error is left to the creep.
	if doubt := min(1.5*ratio(r.delay.noise, r.delay.stepTime()), 0.25); ratio(room.mean, r.ceiling+1) < 1+doubt && r.rate < 1.02*r.ceiling && r.company() < 0.5 {
		goal = min(goal, r.ceiling)
	}
	// Just after a small buffer has overflowed, scouts would find only a lull, and overflow it again.
	settled := r.delay.depth == 0 || r.delay.depth > 2*ackSlack || now > r.losses.slowedAt.Add(settlingTrips*r.delay.trip)
	empty := r.delay.queue < r.delay.target/4
	room.scouting = empty && settled && room.headroom > scoutHeadroom && r.bucket.rate == 0
	if claim := pace + part*(goal-pace); empty && goal > pace && claim > r.rate {
		r.rate, room.raised = claim, now
	}
}
