package congestion

// How rapid stays at the edge of a full path. The rate falls at a fixed relative
// speed for as long as a queue stands, and always rises at a speed that is
// greater the smaller the flow's share. All flows see the same queue for the same
// time, whatever their round trips, so they settle at the same share.

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// yieldSpeed is the relative fall of the rate, per second of standing queue.
	yieldSpeed = 2.5
	// The speed holds between these round trips. Longer ones would overshoot at
	// that speed; shorter ones can afford more.
	longRound, shortRound = 100 * time.Millisecond, 5 * time.Millisecond
	// leastPush keeps a flow that has the path to itself creeping up.
	leastPush = 0.012
	// After calmTime with no queue, growth doubles every calmTime.
	calmTime = 500 * time.Millisecond
	// mostGrowth bounds the creep in one round trip.
	mostGrowth = 0.15
	// overloadMargin is how far a shared path may be overloaded before the rate
	// is set from deliveries, and how far below them a queue can push it.
	overloadMargin = 0.08
)

// sample is a few trains in a row: enough to tell a standing queue from noise.
type sample struct {
	span
	begin, end    units.Time
	trains        int
	packets, lost int
	queue         time.Duration // the least; negative if unknown
	held          bool
	estimated     units.Rate // the sum of estimates
	estimates     int
}

// deliveryRate leaves out the losses beyond the path's random ones.
func (s *sample) deliveryRate(randomLoss float64) units.Rate {
	return s.arrivalRate() * units.Rate(1-max(ratio(s.lost, s.packets)-randomLoss, 0))
}

// readSteps adds a staircase to the sample, and steers by each full sample.
func (r *rapid) readSteps(now units.Time, t *train, path *Path) {
	s := &r.sample
	if s.trains++; s.trains == 1 {
		s.begin, s.queue = t.begin, -1
	}
	s.end, s.held = t.end, s.held || t.held
	s.packets, s.lost = s.packets+len(t.probes), s.lost+t.lost
	s.span = span{s.sending + t.sending, s.arriving + t.arriving, s.bytes + t.bytes, s.gaps + t.gaps}
	if t.timed > 0 && (s.queue < 0 || t.queue < s.queue) {
		s.queue = t.queue
	}
	if t.whole && t.timed > 0 {
		r.study(t)
	}
	length := s.end.Sub(s.begin)
	if t.cut || s.trains >= gamma && length >= leastRound || length >= max(path.MinRTT/4, leastRound) && s.packets >= readableTrain {
		if s.queue >= 0 && s.bytes > 0 {
			r.steer(now, s, path)
			r.previous = *s
		}
		*s = sample{}
	}
}

// study reads a whole staircase: its steps show the capacity if it met a queue,
// and the available bandwidth if it did not.
func (r *rapid) study(t *train) {
	if t.queue > max(r.queue.threshold, leastThreshold) {
		r.capacity.observe(t)
		return
	}
	// Estimating a few trains of each sample bounds the cost at high rates.
	if s := &r.sample; s.estimates < gamma && !t.held && !r.losses.holding() {
		if estimate, ok := r.estimator.Estimate(t.probes); ok {
			s.estimated, s.estimates = s.estimated+estimate.Rate, s.estimates+1
		}
	}
}

func (r *rapid) steer(now units.Time, s *sample, path *Path) {
	round := r.round(path)
	r.queue.observe(s, r.rate, path)
	if r.queue.isLongerPath(s, round) && r.capacity.share(r.rate) < insensitive {
		r.queue.rebase()
		r.capacity.reset(r.rate)
		r.rival.standDown()
	}
	standing := r.queue.delay > r.queue.threshold
	lossy := r.losses.observe(now, s, standing, round)
	if restored := r.losses.acquit(); restored > 0 {
		r.rate = max(r.rate, restored)
	}
	if lossy || r.queue.overloaded() {
		r.followDeliveries(s, lossy, round)
	}
	r.creep(s, path)
	if standing || lossy {
		r.available, r.edge = min(r.available, r.rate), r.free(s)
		r.scouting.active = r.scouting.starting && !lossy
		r.scouting.starting, r.scouting.clear = r.scouting.active, 0
	} else {
		r.followEstimate(s, path)
	}
	if !r.background() {
		r.rival.observe(now, s, r, path)
		r.rate = max(r.rate, r.rival.floor)
	}
}

// sharing is one for a flow that has company, and falls towards zero for one
// that fills the path alone and so has nobody to make room for.
func (r *rapid) sharing() float64 {
	return clamp((1-r.capacity.share(r.rate))/0.15, 0.15, 1)
}

// speed scales every change of rate to what the round trip allows.
func (r *rapid) speed(path *Path) float64 {
	round := r.round(path)
	return ratio(clamp(round, shortRound, longRound), round)
}

// free returns the rate that the last two samples would have fitted into. A
// host's stall spoils one sample, so it takes the better.
func (r *rapid) free(s *sample) units.Rate {
	better := s
	if last := &r.previous; last.bytes > 0 && last.deliveryRate(r.losses.random) > s.deliveryRate(r.losses.random) {
		better = last
	}
	arrived := better.deliveryRate(r.losses.random)
	if r.queue.delay < r.queue.threshold {
		return arrived
	}
	// The link itself may have changed, so trust the share and not the capacity.
	sent := better.sendRate()
	return clamp(unqueued(sent, arrived, arrived/units.Rate(r.capacity.share(sent))), 0.7*arrived, 2*arrived)
}

// followDeliveries handles an overload too large to creep away from.
func (r *rapid) followDeliveries(s *sample, lossy bool, round time.Duration) {
	share, goal := r.capacity.share(r.rate), r.free(s)
	part := min(max(eta, 2*ratio(s.sending, round)), 1)
	switch {
	case r.background() && r.sharing() == 1:
		goal /= 2
	case lossy:
		goal *= 1 - lossMargin
	default:
		goal *= units.Rate(1 + overloadMargin*r.sharing())
	}
	if lossy {
		part = 1
	}
	if goal < r.rate {
		r.rate = adapt(r.rate, max(goal, r.rate/8), s.sending, tau, part)
		// Whether the link shrank or a rival came, the next trains will tell.
		r.capacity.assume(r.rate, share)
	}
}

// creep is the rule at the head of this file.
func (r *rapid) creep(s *sample, path *Path) {
	speed, round := r.speed(path), r.round(path)
	elapsed := min(s.end.Sub(s.begin)+s.sending/time.Duration(s.gaps), round)
	// push is the part of the time that the queue stands at equilibrium.
	share := r.capacity.share(r.rate)
	push := max((1-share)/(1+4*share), leastPush)
	if r.background() {
		push = max(push/8, leastPush)
	}
	mark := r.queue.mark()
	if r.calm += time.Duration(float64(elapsed) * speed); mark > 0.5 || r.losses.lossy {
		r.calm = 0
	}
	if r.calm > calmTime {
		push *= math.Exp2(min(ratio(r.calm, calmTime)-1, 8))
	}
	if r.rate > 2*s.sendRate() || s.held && r.rate > 1.25*s.sendRate() {
		push = 0 // the rate is not being used, so nothing says that more would fit
	}
	yield := mark * r.sharing()
	if yield > 0 && r.rate < (1-overloadMargin)*r.free(s) {
		yield = push // enough is given up already, and the queue will show it
	}
	change := min(yieldSpeed*speed*(push-yield), mostGrowth/round.Seconds())
	r.rate *= units.Rate(1 + change*elapsed.Seconds())
}
