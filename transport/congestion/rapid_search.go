package congestion

// How rapid finds room. A staircase sees a quarter above the pace. Beyond that,
// at the start or after a step up, bursts show the path's rate by how far it
// spreads them.

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// openingShare is what is taken of the rate at which the opening burst
	// arrived. That is the path's capacity, and says little of who else uses it.
	openingShare = 0.6
	// scoutShare is what is taken of the bandwidth that scouts find, and reserve
	// what staircases leave of the link. The rest is crept up on.
	scoutShare                 = 0.93
	reserve, reserveBeyondEdge = 0.05, 0.14
	edgeMargin                 = 0.01
	// reach is how far above its average a staircase can see.
	reach       = 1.5
	unseenShare = 0.75
	leastClaim  = 1.0 / 3

	// Scouts are believed when there are enough, or they took long enough, to
	// outweigh noise.
	enoughScouts    = 4
	enoughScoutTime = 4 * time.Millisecond
	scoutMemory     = 16
	// spread is how much longer a burst takes to arrive than to send, once it
	// has outrun the path.
	spread = 1.1

	// Scouting begins when clearTrains in a row find no limit, or on a shared path
	// all those of clearRounds.
	clearRounds = 3
	aloneShare  = 0.85
	clearTrains = 9
)

type scouting struct {
	active bool
	// starting means that the window has yet to reach its full size, so the rate
	// is still a guess that scouts may also lower.
	starting bool
	// near means that the path's rate is close to the pace.
	near bool

	count, spoiled int
	mean           throughput
	// The mean of each scout's arrival time per bit, and of its square.
	slowness, squares float64

	clear    int
	clearFor time.Duration
}

func (s *scouting) gain() float64 {
	if s.near {
		return 2
	}
	return 4
}

// open sets the first rate.
func (r *rapid) open(t *train, path *Path) {
	if r.rate > 0 || len(t.probes) < readableTrain {
		return
	}
	rate := units.RateOf(openingWindow(path), r.round(path))
	if t.timed > 1 {
		// Stamps from one batch make the burst look faster than it was sent.
		rate = min(units.Rate(ratio(t.timed-1, t.gaps))*t.arrivalRate(), t.sendRate())
	}
	r.capacity.reset(rate)
	r.rate, r.available = openingShare*rate, 0
	r.scouting = scouting{active: true, starting: true, near: true}
	r.trains.left = 0
}

// add averages times, not rates, so that errors in the stamps cancel.
func (s *scouting) add(t *train) {
	// Start again when the pace has moved, unless the path gives the same answer.
	if differ(t.sendRate(), s.mean.sent()) && differ(t.arrivalRate(), s.mean.arrived()) {
		s.count = 0
	}
	s.count = min(s.count+1, scoutMemory)
	keep := 1 - 1/float64(s.count)
	slowness := 1 / float64(t.arrivalRate())
	s.slowness = s.slowness*keep + slowness*(1-keep)
	s.squares = s.squares*keep + slowness*slowness*(1-keep)
	if s.count > 1 {
		keep = 1 - 1.0/scoutMemory
	}
	s.mean.add(keep, t.span, t.deliveredShare())
}

func differ(a, b units.Rate) bool { return a > 1.4*b || b > 1.4*a }

// doubt is twice the relative standard error of the scouts' mean.
func (s *scouting) doubt() units.Rate {
	variance := max(s.squares-s.slowness*s.slowness, 0) / float64(max(s.count-1, 1))
	return units.Rate(min(2*math.Sqrt(variance)/s.slowness, 0.5))
}

func (r *rapid) readScout(now units.Time, t *train, path *Path) {
	s := &r.scouting
	if !s.active || len(t.probes) < readableTrain || t.bytes == 0 {
		return
	}
	// A stall spoils a scout. If all are held, it is the host that sets the rate.
	if s.spoiled++; t.held && s.spoiled < enoughScouts {
		return
	} else if !t.held {
		s.spoiled = 0
	}
	s.add(t)
	sent := s.mean.sent()
	arrived := min(s.mean.arrived(), sent)
	if s.starting && arrived < r.rate && sent > spread*arrived {
		r.rate = openingShare * arrived
		r.capacity.reset(arrived)
	}
	if s.count < enoughScouts && s.mean.arriving < float64(enoughScoutTime) {
		return
	}
	s.near = sent > spread*arrived
	goal := r.scouted(sent, arrived) * (1 - s.doubt())
	switch {
	case s.starting && s.near:
		r.rate = max(goal, openingShare*arrived)
	case !s.near && sent > 0.98*lineRate(path):
		r.rate, s.active, s.starting = lineRate(path), false, false
	case s.starting:
		r.rate = max(r.rate, goal)
	default:
		// What the flow sent then, not now: results keep coming for a round trip.
		from := min(r.rate, r.previous.sendRate())
		claimed := r.claim(from, goal)
		r.rate = max(r.rate, claimed)
		s.active = goal > spread*from && (!s.near || goal > spread*claimed)
	}
	r.available, r.trust.raisedAt = max(r.available, r.rate), now
	if s.starting && r.proven >= r.rate.BytesIn(2*path.MinRTT) && (s.near || sent < 1.5*r.previous.sendRate()) {
		s.starting, s.active = false, false
	}
}

// scouted returns the rate to take from what scouts met.
func (r *rapid) scouted(sent, arrived units.Rate) units.Rate {
	capacity := r.capacity.atLeast(arrived)
	if r.scouting.starting && !r.background() {
		// A newcomer reckons generously, or a full path would leave it nothing.
		capacity = min(capacity, 1.25*arrived)
	}
	free := max(unqueued(sent, arrived, capacity), arrived/8)
	if !r.scouting.near {
		// The limit is out of sight, but noise could be hiding it just below.
		return unseenShare * free
	}
	return scoutShare * free
}

// unqueued returns the rate that would have left a queue as it was, given that
// packets sent at one rate arrived at another. A FIFO link that is offered
// sent+cross stretches time by (sent+cross)/capacity.
func unqueued(sent, arrived, capacity units.Rate) units.Rate {
	return sent - capacity*(sent/arrived-1)
}

// claim returns the rate to take, given that a higher one was free. Every flow
// sees the same room, so each takes a part that matches its part of the load.
func (r *rapid) claim(sent, free units.Rate) units.Rate {
	cross := max(r.capacity.rate()-free/scoutShare, 0)
	return sent + max(sent/(sent+cross), leastClaim)*(free-sent)
}

// followEstimate is RAPID's adapter. It only raises the rate; lowering it is
// left to the queue, which knows better.
func (r *rapid) followEstimate(now units.Time, s *sample, path *Path) {
	if s.estimates == 0 || s.sendRate() > reach*r.rate {
		return // no estimate, or one from before a cut
	}
	estimate, sent := s.estimated/units.Rate(s.estimates), s.sendRate()
	r.available = adapt(clamp(r.available, sent/2, reach*max(sent, r.rate)), estimate, s.sending, time.Duration(float64(tau)/r.speed(path)), eta)
	// Errors, and the other flows' claims, scale with the link and not with this flow.
	link := clamp(r.capacity.rate(), r.available, 4*r.available)
	free := r.available - reserve*link
	if r.background() {
		free = r.available - reserveBeyondEdge*link
	} else if sent < 1.05*r.edge {
		// The queue has shown where the edge was. Passing it takes stronger evidence.
		nearEdge := r.edge * units.Rate(1-edgeMargin-overloadMargin*r.sharing())
		free = max(min(free, nearEdge), r.available-reserveBeyondEdge*link)
	}
	if free > sent && r.claim(sent, free) > r.rate {
		r.rate, r.trust.raisedAt = r.claim(sent, free), now
	}

	r.considerScouting(s, path)
}

// considerScouting starts scouts when no staircase finds a limit. Among other
// flows that also happens after each queue, while they too are coming back.
func (r *rapid) considerScouting(s *sample, path *Path) {
	scout, round := &r.scouting, r.round(path)
	if scout.active || s.bounded || s.sendRate() < r.rate/1.25 {
		scout.clear, scout.clearFor = 0, 0
		return
	}
	scout.clear, scout.clearFor = scout.clear+s.estimates, scout.clearFor+s.sending
	clear := scout.clear >= clearTrains || scout.clear >= gamma && scout.clearFor > max(round/2, tau/2)
	if r.edge > 0 && r.capacity.share(r.edge) < aloneShare {
		clear = clear && scout.clearFor > max(clearRounds*round, tau)
	}
	if clear && r.trust.ceiling == 0 {
		*scout = scouting{active: true}
	}
}
