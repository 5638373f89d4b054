// How rapid sets its rate, once for each step.
//
// Flows converge by two small multiplicative changes. The yield lowers the rate for as
// long as a queue stands. The push always raises it, and faster the smaller the flow's
// share. All flows see the same queue for the same time, whatever their round trips,
// so they settle at the same share. In a crowd, chance outweighs that, so a slow flow
// also lets the queue grow further before it yields (as in Swift: Kumar and others, 2020).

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
	// Jitter seldom keeps the delay up for sureRounds, so a queue that lasts so long is a sure
	// limit, once the noise has been watched for noiseLearning (fitted).
	sureRounds, noiseLearning = 1.5, 300 * time.Millisecond
	// mostGrowth bounds the creep in one round trip.
	mostGrowth = 0.15
	// widestBand is how far from its deliveries a flow in company may be while a queue stands.
	widestBand = 0.08
	// falseRoom is the overload, just after trains raised the rate, that discredits them.
	falseRoom = 1.12
	// After suddenFall the link may have another capacity, so the fit starts again, unless a rival is the cause.
	suddenFall = 0.8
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

	arrived, full := r.delivered.arrived(), s.low > d.target/2 && d.standing()
	limited, before := full || r.losses.alarmed, r.rate
	switch best := max(s.arrivalRate(), arrived); {
	case r.delivered.bytes == 0:
	case r.proven < r.window && s.queue > d.target && r.rate > flightGrowth*best:
		// A token bucket or a batch of stamps made the opening burst look far too fast.
		r.rate, limited = best, true
		r.capacity.reset(r.rate)
		if d.noise < leastTarget {
			r.bucket.meet(now, r.rate, true, false, d.trip)
		}
	case r.losses.alarmed:
		if r.rate = r.losses.slower(arrived, path.PacketSize); !queued {
			r.bucket.meet(now, r.rate, false, !s.burst, d.trip) // bursts alone may be too much for a small buffer
		} else if r.losses.streak.runs >= streakRuns {
			d.depth = queue
		}
	case full:
		band := units.Rate(widestBand * clamp(3*r.company()-0.2, leastCompany, 1))
		r.rate += (clamp(r.rate, min(arrived, 1.25*r.rate)*(1-band), arrived*(1+band)) - r.rate) / 2
	case !d.standing() && arrived > 1.25*r.capacity.rate():
		r.capacity.reset(arrived)
	case d.standing() || d.noise < ackSlack || r.bucket.rate > 0:
	default: // deliveries are a floor for a flow that has the link to itself
		r.rate += max(arrived-r.rate, 0) * units.Rate((1-r.company())*s.weight(round))
	}
	// Jitter can pass for a short queue, but not for an overflow.
	if r.losses.alarmed && queued || !r.losses.alarmed && full && d.queue > d.target+4*d.noise {
		r.suspectShaper(now, arrived, round)
	}
	if r.rate < suddenFall*before && r.rival.floor == 0 && r.rival.evidence < holdingEvidence/2 && !r.rival.truce {
		r.capacity.busy, r.capacity.all = regression{}, regression{}
	}
	if ratio(d.sinceShort, round) > sureRounds && d.watched > noiseLearning.Seconds() || r.losses.alarmed {
		r.ceiling = arrived
	}
	r.creep(s, round, path)
	if limited {
		r.room = room{mean: r.rate, stretch: 1, raised: r.room.raised}
	} else if s.fast && s.bytes > 0 && !r.bucket.policed && !d.standing() && !r.crowded(round) {
		r.findRoom(now, s)
	}
	r.bucket.review(now, min(arrived, r.rate), full && d.sinceEmpty > round)
	r.rate = clamp(r.rate, min(slowest, lineRate(path)), lineRate(path))
	r.capacity.publish(r.rate)
}

// suspectShaper blames a token bucket if the link fills just after trains promised room.
// If the capacity is known to be well above what arrived, other traffic has filled it.
func (r *rapid) suspectShaper(now units.Time, arrived units.Rate, round time.Duration) {
	overshot := r.delivered.sent() > falseRoom*arrived && now < r.room.raised.Add(3*round)
	shared := r.capacity.measured() && r.capacity.surely() > 1.4*arrived
	if overshot && !shared && (r.bucket.rate == 0 || r.bucket.queues) {
		r.bucket.meet(now, arrived, true, r.bucket.queues, r.delay.trip)
		r.capacity.reset(arrived)
		r.room.raised = 0
	}
}

// measure follows the delivered rate and the capacity.
func (r *rapid) measure(s *step, round time.Duration) {
	// The mean is quick enough to follow a fall within the round trip, unless noise needs longer (fitted).
	if s.timed {
		r.delivered.add(s, r.losses.deliveredShare(ratio(s.lost, s.packets)), max(round/4, min(30*r.delay.noise, 3*longestNoise)))
	}
	r.capacity.observe(&r.last, s, min(s.low, r.last.low) > r.delay.target*4/5, r.losses.suspect())
}

// company says how surely other traffic shares the bottleneck, its own group's included. It is
// one below 40% of the capacity, and small for a flow that has nobody to make room for.
func (r *rapid) company() float64 {
	return clamp((1-ratio(r.rate, r.capacity.rate()))/0.6, leastCompany, 1)
}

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
	gap := r.capacity.total(r.rate).TimeFor(path.PacketSize)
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
	if r.background || r.bucket.drops() {
		push /= 20
	}
	if r.calm += time.Duration(float64(elapsed) * speed); r.delay.standing() || r.losses.alarmed {
		r.calm = 0
	}
	push = max(push, leastPush) * math.Exp2(clamp(ratio(r.calm, calmTime)-1, 0, 8))
	if d := &r.delay; r.ceiling == 0 && d.noise > ackSlack && !d.standing() && !r.background && r.bucket.rate == 0 {
		push = max(push, 1) // such noise blurs trains, and they would take seconds to find the link
	}
	yield := r.delay.pressure() * r.company()
	switch least := r.leastRate(path); {
	case r.rate < least/2 && s.lost == 0 && r.delay.pressure() == 0 && !r.bucket.policed:
		r.rate = min(4*r.rate, least) // the steps of so slow a flow are too long for creeping
	case r.rate < least:
		push, yield = max(push, mostPush), 0
	case r.losses.alarmed, s.held && r.rate > 1.5*rateOver(units.Bytes(s.packets)*path.PacketSize, s.length):
		push = 0 // nothing says that more would fit
	}
	r.rate *= units.Rate(1 + min(yieldSpeed*speed*(push-yield), mostGrowth/round.Seconds())*elapsed.Seconds())
}
