package congestion

// How rapid stays at the edge of a full path. The rate falls at a fixed relative
// speed for as long as a queue stands, and always rises at a speed that is
// greater the smaller the flow's share. All flows see the same queue for the same
// time, whatever their round trips, so they settle at the same share.

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// yieldSpeed is the relative fall of the rate, per second of standing queue.
	yieldSpeed = 4
	// The speed holds between these round trips. Longer ones would overshoot at
	// that speed; shorter ones can afford more.
	longRound, shortRound = 100 * time.Millisecond, 5 * time.Millisecond
	// leastPush keeps a flow that has the path to itself creeping up.
	leastPush = 0.008
	// mostPush keeps a crowd of small flows from rising faster than it can stop.
	mostPush = 0.42
	// blindPush applies where only a loss can tell that the path is full.
	blindPush = 0.015
	// After calmTime with no queue, growth doubles every calmTime.
	calmTime = 500 * time.Millisecond
	// mostGrowth bounds the creep in one round trip.
	mostGrowth = 0.15
	// overloadMargin is how far a shared path may be overloaded before the rate
	// is set from deliveries, and how far below them a queue can push it.
	overloadMargin = 0.08
	// misled is the overload, just after a rise, that discredits the estimates.
	misled = 1.12
)

// In the background, a queue that grows this much faster than creeping explains
// may be TCP's slow start, which ends at the first delay or loss. The flow
// retreats until that is over, or gives up a good part if it did so lately.
const (
	newcomerLoad                            = 1.015
	retreatKeep, retreatRounds, retreatRest = 1.0 / 16, 12, 5 * time.Second
	backgroundKeep                          = 0.7
)

// sample is a few trains in a row: enough to tell a standing queue from noise.
type sample struct {
	span
	begin, end    units.Time
	trains        int
	packets, lost int
	queue         time.Duration // the least; negative if unknown
	paused        time.Duration
	held          bool
	estimated     units.Rate // the sum of estimates
	estimates     int
	bounded       bool // some train found a limit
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
	s.paused += t.paused
	s.packets, s.lost = s.packets+len(t.probes), s.lost+t.lost
	s.span = span{s.sending + t.sending, s.arriving + t.arriving, s.bytes + t.bytes, s.gaps + t.gaps}
	if t.timed > 0 && (s.queue < 0 || t.queue < s.queue) {
		s.queue = t.queue
	}
	if t.whole && t.timed > 0 {
		r.study(t)
	}
	length := s.end.Sub(s.begin)
	long := s.trains >= gamma && length >= leastRound || length >= clamp(max(path.MinRTT/4, 10*r.queue.jitter), leastRound, r.queue.brief())
	if (long || t.cut) && s.packets >= readableTrain {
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
	if t.queue > r.queue.threshold {
		// A full buffer does not stretch a train but clips it, and a stall blurs its steps.
		if !t.held && float64(t.lost) <= 3*r.losses.random*float64(len(t.probes)) {
			r.capacity.observe(t)
		}
		return
	}
	// Estimating a few trains of each sample bounds the cost at high rates.
	if s := &r.sample; s.estimates < gamma && !t.held && !r.trust.holding() {
		if estimate, ok := r.estimator.Estimate(t.probes); ok {
			s.estimated, s.estimates = s.estimated+estimate.Rate, s.estimates+1
			s.bounded = s.bounded || estimate.Bound != estimator.AtLeast
		}
	}
}

func (r *rapid) steer(now units.Time, s *sample, path *Path) {
	round := r.round(path)
	unit, flatFor := r.rate, flatTime
	if r.background() {
		// A small flow gets no allowance in the queue.
		unit, flatFor = max(unit, r.capacity.rate()), backgroundFlatTime
	}
	r.queue.observe(s, unit.TimeFor(path.PacketSize))
	if r.queue.isLongerPath(s, 2*round+flatFor) && r.capacity.share(r.rate) < insensitive {
		r.queue.rebase()
		r.capacity.reset(r.rate)
		r.rival.standDown()
	}
	standing := r.queue.standing()
	if standing && r.queue.last <= r.queue.threshold {
		if r.edge = r.rate; !s.held {
			r.edge = min(r.rate, s.sendRate())
		}
	}
	r.trust.pass(s, r.rate)
	switch r.losses.observe(now, s, standing || r.queue.last > r.queue.threshold) {
	case dropsWithoutQueue:
		r.trust.lose(s.deliveryRate(r.losses.random), max(path.SmoothedRTT, min(round, tau)), true)
	case overflow:
		r.trust.forgive()
	case randomLoss:
		r.trust.forgive()
		r.rate = max(r.rate, r.losses.rateBefore)
	case noVerdict:
	}
	lossy := r.losses.lossy
	if r.followSpell(s, round); lossy || r.queue.overloaded() {
		r.followDeliveries(now, s, round)
	}
	if least := r.leastRate(path); lossy && s.sendRate() < 1.5*least {
		r.backOff = min(r.backOff+1, mostBackOff)
	} else if r.backOff > 0 && r.rate > 8*least {
		r.backOff--
	}
	r.creep(s, path)
	if standing || lossy {
		r.available = min(r.available, r.rate)
		r.scouting.active = r.scouting.starting && !lossy
		r.scouting.starting, r.scouting.clear = r.scouting.active, 0
	} else if now >= r.quietUntil {
		r.followEstimate(now, s, path)
	}
	if !r.background() {
		r.rival.observe(now, s, r, path)
		r.rate = max(r.rate, r.rival.floor)
	}
}

// sharing is one for a flow that has company, and falls towards zero for one
// that fills the path alone and so has nobody to make room for.
func (r *rapid) sharing() float64 {
	return clamp((1-r.capacity.share(r.rate))/0.6, 0.1, 1)
}

// margin is overloadMargin, narrowed for a flow that is nearly alone: its
// deliveries are the link's rate, with nobody else's noise in them.
func (r *rapid) margin() units.Rate {
	return units.Rate(overloadMargin * clamp(3*r.sharing()-0.2, 0.1, 1))
}

// speed scales every change of rate to what the round trip allows.
func (r *rapid) speed(path *Path) float64 {
	round := r.round(path)
	return ratio(clamp(round, shortRound, longRound), round)
}

// throughput averages what was sent and what got through, over a spell of
// queueing or loss.
type throughput struct{ bytes, delivered, sending, arriving float64 }

func (t *throughput) add(keep float64, s span, delivered float64) {
	t.bytes = t.bytes*keep + float64(s.bytes)
	t.delivered = t.delivered*keep + float64(s.bytes)*delivered
	t.sending = t.sending*keep + float64(s.sending)
	t.arriving = t.arriving*keep + float64(s.arriving)
}

func (t *throughput) sent() units.Rate {
	return rateOver(units.Bytes(t.bytes), time.Duration(t.sending))
}
func (t *throughput) arrived() units.Rate {
	return rateOver(units.Bytes(t.delivered)+1, time.Duration(t.arriving))
}

func (r *rapid) followSpell(s *sample, round time.Duration) {
	delivered := 1 - max(ratio(s.lost, s.packets)-r.losses.random, 0)
	span := s.span
	if !r.queue.standing() && s.paused < span.sending {
		// A pause is wasted on an idle link, but fills a policer's bucket. Count half.
		span.sending, span.arriving = span.sending-s.paused/2, span.arriving-s.paused/2
	}
	switch {
	case !r.queue.standing() && r.queue.last > r.queue.threshold && s.lost > 0:
		// The tail of an overflow: the window closed, and the queue drained meanwhile.
	case r.losses.excess == 0 && !r.queue.standing():
		r.spell.add(0, span, 1)
	case r.losses.lossy || r.queue.last > r.queue.threshold || !r.queue.standing():
		// This leaves out the sample in which a queue appears: it may hold a host's stall.
		r.spell.add(max(1-ratio(s.sending, round/4), 0.5), span, delivered)
	}
}

// free returns the rate that would have fitted during the spell.
func (r *rapid) free() units.Rate {
	sent, arrived := r.spell.sent(), r.spell.arrived()
	if !r.queue.standing() {
		return arrived
	}
	// The link itself may have changed, so trust the share and not the capacity.
	return clamp(unqueued(sent, arrived, arrived/units.Rate(r.capacity.share(sent))), 0.7*arrived, 2*arrived)
}

// followDeliveries handles an overload too large to creep away from.
func (r *rapid) followDeliveries(now units.Time, s *sample, round time.Duration) {
	goal := r.free() * (1 + r.margin())
	if r.losses.lossy {
		goal = r.free() * (1 - lossMargin)
	}
	if r.background() && !s.held && r.spell.sent() > newcomerLoad*r.spell.arrived() {
		if goal = r.free() * backgroundKeep; now >= r.retreatAllowed {
			r.rate, r.quietUntil, r.retreatAllowed = r.rate*retreatKeep, now.Add(retreatRounds*round), now.Add(retreatRest)
		}
	}
	if r.spell.sent() > misled*r.free() && s.begin < r.trust.raisedAt.Add(2*round) {
		r.trust.lose(r.free(), round, false)
	}
	if goal < r.rate {
		r.rate = adapt(min(r.rate, 2*goal), goal, s.sending, tau, clamp(4*ratio(s.sending, round), 2*eta, 1))
	}
	if goal < r.edge*(1-2*overloadMargin) {
		// If the flow was alone, it is most likely the link that has shrunk.
		if r.losses.lossy && r.capacity.share(r.edge) > aloneShare && goal < 0.7*r.edge {
			r.capacity.reset(r.free())
		}
		r.capacity.doubt()
	}
}

// creep is the rule at the head of this file.
func (r *rapid) creep(s *sample, path *Path) {
	speed, round := r.speed(path), r.round(path)
	elapsed := min(s.end.Sub(s.begin)+s.sending/time.Duration(s.gaps), round)
	// push is the part of the time that the queue stands at equilibrium.
	share := r.capacity.share(r.rate)
	push := max(min(1.4*r.sharing(), 1)*(1-share)/(1+8*share), leastPush)
	push = min(push, max(mostPush*(1-1.5*share), mostPush/3))
	if r.background() {
		push = max(push/8, leastPush)
	}
	if r.trust.shunsBursts() {
		push = min(push, leastPush+blindPush*(1-share))
	}
	mark := r.queue.mark()
	if r.background() && share <= leastShare {
		mark = min(mark, push) // any slower, and it would not see the path clear
	}
	if r.calm += time.Duration(float64(elapsed) * speed); r.queue.standing() || r.losses.lossy {
		r.calm = 0
	}
	if r.calm > calmTime {
		push *= math.Exp2(min(ratio(r.calm, calmTime)-1, 8))
	}
	if r.rate > 2*s.sendRate() || s.held && r.rate > 1.25*s.sendRate() {
		push = 0 // the rate is not being used, so nothing says that more would fit
	}
	yield := mark * r.sharing()
	if yield > 0 && r.rate < (1-r.margin())*r.free() {
		yield = push // enough is given up already, and the queue will show it
	}
	change := min(yieldSpeed*speed*(push-yield), mostGrowth/round.Seconds())
	r.rate *= units.Rate(1 + change*elapsed.Seconds())
}
