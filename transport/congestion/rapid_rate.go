// How rapid sets its rate, once for each step.
//
// Flows share a link by creeping. The rate falls at a fixed relative speed for
// as long as a queue stands, and always rises at a speed that is greater the
// smaller the flow's share. All flows see the same queue for the same time,
// whatever their round trips, so they settle at the same share. In a crowd, chance
// outweighs that, so a slow flow also lets the queue grow further before it yields
// (as in Swift: Kumar and others, 2020).

package congestion

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// yieldSpeed is the relative fall of the rate per second of standing queue. It
	// shares a link within a second or two.
	yieldSpeed = 3.5
	// The speed holds between these round trips. Longer ones would overshoot at
	// that speed; shorter ones can afford more.
	longRound, shortRound = 100 * time.Millisecond, 5 * time.Millisecond
	// The push grows by pushSlope for each e-fold fall in the share, so shares even
	// out as fast in a crowd as among a few (fitted). leastPush keeps a flow that is
	// alone creeping up, by 3% a second, and mostPush lifts one that is below its least rate.
	pushSlope, leastPush, mostPush = 0.12, 0.009, 0.45
	// slackTime scales the slack: 2 ms at 7.5 Mb/s, with packets of 1,500 bytes (fitted).
	slackTime = 2500 * time.Microsecond
	// crowdedRounds outlasts the lull after a crowd has yielded.
	crowdedRounds = 4
	// leastCompany makes a flow that is alone move ten times more gently.
	leastCompany = 0.1
	// After calmTime with no limit, the rise doubles every calmTime.
	calmTime = 500 * time.Millisecond
	// mostGrowth bounds the creep in one round trip.
	mostGrowth = 0.15
	// widestBand is how far from its deliveries a flow in company may be while a queue stands.
	widestBand = 0.08
	// falseRoom is the overload, just after trains raised the rate, that discredits them.
	falseRoom = 1.12
	// leastGap bounds the least rate on short paths, where many flows' would add up.
	leastGap = 2500 * time.Microsecond
	// slowest is the transport's own least rate.
	slowest = 16 * units.Kbps
)

func (r *rapid) steer(now units.Time, s *step, path *Path) {
	d, round := &r.delay, r.round(path)
	queue := max(s.before, s.queue, d.queue, r.last.queue)
	queued := queue > d.target
	r.rate = clamp(r.losses.observe(now, s, queued, r.rate), r.rate, 1.5*r.rate)
	r.measure(s, round)
	if !r.followRoute(s, path) && !r.background {
		r.compete(now, s, path)
	}

	arrived, full := r.delivered.arrived(), d.busy(s) && d.standing()
	limited := full || r.losses.alarmed
	switch {
	case r.delivered.bytes == 0:
	case r.proven < r.window && s.queue > d.target && r.rate > flightGrowth*s.arrivalRate():
		// A bucket or a batch of stamps made the opening burst look far too fast.
		r.rate, limited = 2*s.arrivalRate(), true
		r.capacity.reset(r.rate)
	case r.losses.alarmed && queued:
		if r.rate = min(r.losses.rateBefore, arrived*(1-lossMargin)); r.losses.streak.runs >= streakRuns {
			d.depth = queue
		}
	case r.losses.alarmed:
		r.rate = max(min(r.losses.rateBefore, r.losses.carried(r.delivered.sent(), round, path)*(1-lossMargin)), slowest)
		r.bucket.meet(now, r.rate, false, !s.burst, round) // bursts alone may be too much for a small buffer
	case full:
		overshot := r.delivered.sent() > falseRoom*arrived && now < r.room.raised.Add(3*round)
		if overshot && d.noise < ackSlack && !r.capacity.sharedAt(arrived) {
			r.bucket.meet(now, arrived, true, r.bucket.queues, round)
			r.capacity.reset(arrived)
			r.room.raised = 0
		}
		band := units.Rate(widestBand * clamp(3*r.company()-0.2, leastCompany, 1))
		r.rate += (clamp(r.rate, min(arrived, 1.25*r.rate)*(1-band), arrived*(1+band)) - r.rate) / 2
	case !d.standing():
		r.capacity.atLeast(arrived)
	}
	r.creep(s, round, path)
	if limited {
		r.room = room{mean: r.rate, stretch: 1, raised: r.room.raised}
	} else if s.fast && s.bytes > 0 && !r.bucket.policed && !d.standing() && !r.crowded(round) {
		r.findRoom(now, s)
	}
	r.bucket.review(now, min(arrived, r.rate), full, r.capacity.sharedAt(r.bucket.rate))
	r.rate = clamp(r.rate, min(slowest, lineRate(path)), lineRate(path))
}

// measure follows the delivered rate and the capacity.
func (r *rapid) measure(s *step, round time.Duration) {
	d, share := &r.delay, 1.0
	if r.losses.alarmed {
		share = r.losses.deliveredShare(ratio(s.lost, s.packets))
	}
	if s.timed {
		// Quick enough to follow a fall within the round trip, unless noise needs longer (fitted).
		r.delivered.add(s, share, max(round/4, min(30*d.noise, 3*longestNoise)))
	}
	if d.busy(s) && d.busy(&r.last) && !s.held && !r.last.held {
		r.capacity.observe(&r.last, s, r.losses.suspect())
	}
}

// company is one for a flow with less than 40% of the link, and falls for one
// that fills it alone and so has nobody to make room for.
func (r *rapid) company() float64 { return clamp((1-r.capacity.share(r.rate))/0.6, leastCompany, 1) }

// crowded reports whether the room that trains show is only a lull, which every flow would rush to fill.
func (r *rapid) crowded(round time.Duration) bool {
	return r.rival.truce || r.company() == 1 && ratio(r.calm, round) < crowdedRounds && r.proven >= r.window
}

// slack grows with the root of the time between the flow's packets. It needs no
// capacity, which small flows measure poorly.
func (r *rapid) slack(path *Path) time.Duration {
	if r.rate == 0 || r.background {
		return 0
	}
	gap := (r.rate * units.Rate(r.capacity.flows())).TimeFor(path.PacketSize)
	return seconds(math.Sqrt(gap.Seconds()*slackTime.Seconds()) * max(1-2*r.capacity.share(r.rate), 0))
}

// leastRate is a packet each round trip. A flow any slower would take too long to
// learn that the path has cleared. The time for which a busy peer holds its ACKs
// says nothing of the path, so the smoothed round trip will not do.
func (r *rapid) leastRate(path *Path) units.Rate {
	return units.RateOf(path.PacketSize, max(r.delay.trip+r.delay.queue, leastGap))
}

func (r *rapid) creep(s *step, round time.Duration, path *Path) {
	share, speed := r.capacity.share(r.rate), ratio(clamp(round, shortRound, longRound), round)
	elapsed := min(s.length, round)
	// push is the part of the time that the queue stands at equilibrium (fitted).
	push := min(1.4*r.company(), 1) * pushSlope * -math.Log(share)
	if r.background || r.bucket.policed {
		push /= 12
	}
	if r.calm += time.Duration(float64(elapsed) * speed); r.delay.standing() || r.losses.alarmed {
		r.calm = 0
	}
	push = max(push, leastPush) * math.Exp2(clamp(ratio(r.calm, calmTime)-1, 0, 8))
	yield := r.delay.pressure() * r.company()
	switch {
	case r.rate < r.leastRate(path):
		push, yield = max(push, mostPush), 0
	case r.losses.alarmed, s.held && r.rate > 1.5*rateOver(units.Bytes(s.packets)*path.PacketSize, s.length):
		push = 0 // nothing says that more would fit
	}
	r.rate *= units.Rate(1 + min(yieldSpeed*speed*(push-yield), mostGrowth/round.Seconds())*elapsed.Seconds())
}
