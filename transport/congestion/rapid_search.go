package congestion

// How rapid finds room. A staircase sees a quarter above the pace. Beyond that,
// at the start or after a step up, bursts show the path's rate by how far it
// spreads them.

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// openingShare is what is taken of the rate at which the opening burst
	// arrived. That is the path's capacity, and says little of who else uses it.
	openingShare = 0.6
	// scoutShare and estimateShare are what is taken of the bandwidth that scouts
	// and staircases find. The rest is crept up on.
	scoutShare                 = 0.93
	estimateShare              = 0.95
	edgeShare, beyondEdgeShare = 0.97, 0.87
	leastClaim                 = 1.0 / 3

	// Scouts are believed when there are enough, or they took long enough, to
	// outweigh noise.
	enoughScouts    = 4
	enoughScoutTime = 4 * time.Millisecond
	scoutMemory     = 16
	// spread is how much longer a burst takes to arrive than to send, once it
	// has outrun the path.
	spread = 1.1

	// Scouting begins when estimates stay this far above the pace for clearTrains.
	clearAbove  = 1.18
	clearTrains = 9
)

type scouting struct {
	active bool
	// starting means that the window has yet to reach its full size, so the rate
	// is still a guess that scouts may also lower.
	starting bool
	// near means that the path's rate is close to the pace.
	near bool

	count, spoiled    int
	bytes, delivered  float64
	sending, arriving float64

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
	if change := ratio(t.sendRate(), rateOver(units.Bytes(s.bytes), time.Duration(s.sending))); change > 1.4 || change < 0.7 {
		s.count = 0
	}
	keep := 1 - 1.0/scoutMemory
	if s.count++; s.count == 1 {
		keep = 0
	}
	s.bytes = s.bytes*keep + float64(t.bytes)
	s.delivered = s.delivered*keep + float64(t.bytes)*t.deliveredShare()
	s.sending = s.sending*keep + float64(t.sending)
	s.arriving = s.arriving*keep + float64(t.arriving)
}

func (r *rapid) readScout(t *train, path *Path) {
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
	sent := rateOver(units.Bytes(s.bytes), time.Duration(s.sending))
	arrived := min(rateOver(units.Bytes(s.delivered), time.Duration(s.arriving)), sent)
	if s.starting && arrived < r.rate && sent > spread*arrived {
		r.rate = openingShare * arrived
		r.capacity.reset(arrived)
	}
	if s.count < enoughScouts && s.arriving < float64(enoughScoutTime) {
		return
	}
	s.near = sent > spread*arrived
	goal := r.scouted(sent, arrived)
	switch {
	case s.starting && s.near:
		r.rate = goal
	case s.starting:
		r.rate = max(r.rate, goal)
	default:
		// What the flow sent then, not now: results keep coming for a round trip.
		from := min(r.rate, r.previous.sendRate())
		claimed := r.claim(from, goal)
		r.rate = max(r.rate, claimed)
		s.active = goal > spread*from && (!s.near || goal > spread*claimed)
	}
	r.available = max(r.available, r.rate)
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
	if !r.scouting.near && r.scouting.starting {
		return free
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
func (r *rapid) followEstimate(s *sample, path *Path) {
	if s.estimates == 0 {
		return
	}
	estimate, sent := s.estimated/units.Rate(s.estimates), s.sendRate()
	r.available = adapt(max(r.available, sent/2), estimate, s.sending, time.Duration(float64(tau)/r.speed(path)), eta)
	free := estimateShare * r.available
	if r.edge > 0 {
		// The queue has shown where the edge was. Passing it takes stronger evidence.
		free = max(min(free, edgeShare*r.edge), beyondEdgeShare*r.available)
	}
	if free > sent {
		r.rate = max(r.rate, r.claim(sent, free))
	}

	scout := &r.scouting
	scout.clear, scout.clearFor = scout.clear+s.estimates, scout.clearFor+s.sending
	switch {
	case scout.active:
		scout.clear, scout.clearFor = 0, 0
	case estimate < clearAbove*sent || sent < r.rate/clearAbove:
		scout.clear, scout.clearFor = 0, 0
	case (scout.clear >= clearTrains || scout.clear >= gamma && scout.clearFor > r.round(path)/2) && r.losses.trustsBursts(r.rate):
		*scout = scouting{active: true}
	}
}
