// How rapid holds its own against TCP, which does not give way to delay. Among
// rapid flows a queue soon goes, because all of them yield. One that stays is a
// rival's (as in Copa: Arun and Balakrishnan, 2018), and the flow then keeps a
// floor under its rate, up to half the link: what CUBIC would send.
//
// BBR ignores loss as well, and leaves CUBIC little. So a flow that lately had
// most of the link defends half of it whatever it loses. Few flows can have that
// claim at once, which keeps a crowd from losing heavily.
//
// Flows that all keep floors would take each other for rivals for ever. So they
// lift them in a truce every few seconds, timed by each end's clock: all the flows
// of one server then do so together, and the queue drains if it was theirs.

package congestion

import (
	"math/bits"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	claimedShare = 0.5
	// Evidence is the part of the last proofRounds, or proofTime, in which a queue
	// stood and did not drain. Among rapid flows it stays near a half, or below.
	proofRounds, proofTime = 6, 300 * time.Millisecond
	// The evidence that raises a floor, that keeps it, and that is left after it (fitted).
	raisingEvidence, keepingEvidence, restingEvidence = 0.66, 0.6, 0.2
	// A defender needs less, and so does a flow that has just kept a floor.
	knownRivalDiscount = 0.15
	// entryGrowth, each round trip until a loss, stands in for slow start.
	entryGrowth = 0.2
	// A truce lasts truceRounds. Truces are truceTrips apart, or truceTime if that is more.
	truceRounds, truceTrips, truceTime = 12, 128, 4 * time.Second
	// cellularCushion marks a link so unsteady that its queue proves nothing. Such
	// links give each user a queue of their own.
	cellularCushion = 15 * time.Millisecond
)

type rival struct {
	// floor is the least that the flow sends, or zero.
	floor     units.Rate
	defending bool
	// Means over a few round trips.
	evidence, queue float64
	delivered       units.Rate
	// peak is the best recent rate at which the flow had most of a calm link.
	peak units.Rate

	cubic  cubic
	window float64 // in packets
	// When the window was last cut, and a floor last kept.
	lowered, kept units.Time
	truceUntil    units.Time
	clocks        [2]units.Time // at the last step
}

func (r *rapid) compete(now units.Time, s *step, path *Path) {
	v, round := &r.rival, r.round(path)
	r.followPeak(now, s, round, path)
	most := claimedShare * max(r.capacity.surely()/units.Rate(r.capacity.flows()), v.peak)
	var defended units.Rate
	if v.peak > most || v.defending {
		defended = min(0.6*v.peak, most)
	}
	discount := 0.0
	if defended > 0 || v.kept != 0 && now < v.kept.Add(truceTime) {
		discount = knownRivalDiscount
	}
	r.weighEvidence(s, round)

	period, clocks := bits.Len64(uint64(max(truceTime, truceTrips*r.delay.trip))), [2]units.Time{now, r.reader.arrived}
	changed := (clocks[0] ^ v.clocks[0]) | (clocks[1] ^ v.clocks[1])
	if v.clocks = clocks; changed>>period != 0 {
		v.truceUntil = now.Add(truceRounds * round)
	}
	// A defender sits out three truces in four, since BBR is slow to give back what it takes.
	truce := now < v.truceUntil && defended == 0 || changed>>(period+2) != 0

	switch {
	case r.delay.cushion > cellularCushion:
		v.floor, v.evidence = 0, 0
	case v.floor > 0 && (truce || v.evidence < keepingEvidence-discount):
		if !truce && now < v.truceUntil {
			v.peak = 0 // the queue went with the others' truce, so they are no rivals
		} else if truce && !v.defending {
			v.kept = 0
		}
		v.floor, v.evidence = 0, restingEvidence
	case v.floor > 0 || v.evidence > raisingEvidence-discount && r.rate < most && !truce:
		v.floor, v.kept = max(r.cubicRate(now, s, most, path), defended), now
	}
	v.defending = v.floor > 0 && defended > 0
}

// weight is a step's part in a mean over some time.
func (s *step) weight(memory time.Duration) float64 { return min(ratio(s.length, memory), 0.25) }

func (r *rapid) followPeak(now units.Time, s *step, round time.Duration, path *Path) {
	v := &r.rival
	delivered := rateOver(units.Bytes(s.packets-s.lost)*path.PacketSize, max(s.length, time.Microsecond))
	v.delivered += (delivered - v.delivered) * units.Rate(s.weight(max(round/4, 20*time.Millisecond)))
	if now > v.kept.Add(30*round) {
		v.peak *= units.Rate(1 - s.weight(max(truceTime, 60*r.delay.trip)))
	}
	calm := !r.delay.standing() && !r.losses.suspect() && now > r.losses.slowedAt.Add(10*round)
	if calm && v.floor == 0 && r.capacity.share(v.delivered) > 0.6 {
		v.peak = max(v.peak, v.delivered)
	}
}

func (r *rapid) weighEvidence(s *step, round time.Duration) {
	v, d, sign := &r.rival, &r.delay, 0.0
	v.queue += (float64(d.queue) - v.queue) * s.weight(2*round)
	switch {
	case r.capacity.share(r.rate) > 0.8: // the queue is the flow's own
	case v.floor == 0 && float64(d.queue) < 0.85*v.queue: // it is draining
	case v.defending && d.queue < d.trip/5 && !r.losses.suspect(): // BBR's would be longer
	case d.queue > max(d.target/2, d.cushion*11/10):
		sign = 1
	}
	v.evidence += (sign - v.evidence) * s.weight(max(proofRounds*round, proofTime))
}

// cubicRate returns what CUBIC would send, up to a bound.
func (r *rapid) cubicRate(now units.Time, s *step, most units.Rate, path *Path) units.Rate {
	v, trip := &r.rival, r.delay.trip+r.delay.queue
	// The window is the whole group's, and any member's loss cuts it.
	flows, heard := r.capacity.flows(), r.capacity.heard()
	packets := func(rate units.Rate) float64 { return ratio(rate.BytesIn(trip), path.PacketSize) * float64(flows) }
	switch {
	case v.floor == 0:
		v.window, v.cubic, v.lowered, v.evidence = packets(r.rate), cubic{}, 0, 1
	case (s.lost > 0 || heard) && s.end > v.lowered:
		if v.window, v.lowered = v.cubic.shrink(v.window), now; !heard {
			r.capacity.tell()
		}
	case r.delay.pressure() == 0:
		v.window = min(v.window, packets(r.rate))
	case v.lowered == 0:
		v.window *= 1 + entryGrowth*min(ratio(s.length, r.round(path)), 1)
	default:
		for range flows * (s.packets - s.lost) {
			v.window = v.cubic.grow(v.window, now, path)
		}
	}
	v.window = max(min(v.window, packets(most)), leastWindow)
	return min(units.RateOf(units.Bytes(v.window*float64(path.PacketSize)/float64(flows)), trip), lineRate(path))
}
