// How rapid holds its own against TCP, which does not give way to delay.
//
// Among rapid flows a queue soon empties, because all of them yield. One that
// stays is a rival's (as in Copa: Arun and Balakrishnan, 2018). Until it empties,
// the flow is in a contest: it sends at least what CUBIC would, up to half the link.
//
// Flows that compete by mistake share as CUBIC does, but would keep the queue for
// ever. So each calls a truce a fixed time after the queue was lowest. They all saw
// the same dip, so they pause together, as BBR flows do to measure the round trip.
//
// Between contests CUBIC takes the link too slowly to build a queue, and BBR
// ignores the losses that CUBIC heeds. So a flow that lately had much of a calm
// link also holds most of that, whatever it loses. Few flows can have such a claim
// at once, which keeps a crowd from losing heavily.

package congestion

import (
	"math/bits"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	claimedShare = 0.5
	// A rapid flow's queue empties within proofRounds and proofTime. Flows with small
	// shares hear of it late, so they wait up to crowdPatience times as long (fitted).
	proofRounds, proofTime, crowdPatience = 5, 300 * time.Millisecond, 2.5
	// A queue below this part of its mean is draining.
	draining = 0.8
	// A truce lasts truceRounds and truceTime. It comes after contestTrips, or contestTime if that is more.
	truceRounds, truceTime, contestTrips, contestTime = 3, 100 * time.Millisecond, 96, 4 * time.Second
	// trucePace drains a queue of one BDP within a truce.
	// A flow that holds a share keeps truceHold of it, or BBR would take it for good. Every
	// third truce it keeps none, so that a crowd's deep queue drains too (fitted).
	trucePace, truceHold = 0.6, 0.78
	// A flow holds heldPart of what it had, if that was leastHeldShare of the link. A queue must
	// have stood for rivalEvidence of the time, which is more than a crowd of rapid flows
	// gives, or for holdingEvidence with loss (fitted).
	heldPart, leastHeldShare, holdingEvidence, rivalEvidence = 0.85, 0.33, 0.35, 0.7
	// A rival that loses this much, or keeps a queue for this part of the time, presses (fitted).
	pressingLoss, pressingEvidence = 0.01, 0.5
	// A claim fades over claimTime or claimTrips, and six times as fast while nobody presses.
	// BBR's pause every ten seconds renews it.
	claimTime, claimTrips = 30 * time.Second, 300
	// cellularCushion marks a link so unsteady that its queue proves nothing. Such
	// links give each user a queue of their own.
	cellularCushion = 15 * time.Millisecond
)

type rival struct {
	// floor is the least that the flow sends, or zero. While it is holding, loss does not lower it.
	floor   units.Rate
	holding bool
	// stood is how long the present queue has failed to drain.
	stood time.Duration
	// Means over a few round trips. evidence is the part of the time that counted towards stood.
	evidence, queue, loss float64
	delivered             units.Rate

	// low is the least queue since the last truce.
	low               time.Duration
	lowAt, truceUntil units.Time
	truce             bool
	truces            int
	// base is the base delay's mean over a round trip.
	base float64

	// had is the best recent rate on a calm link, and link the capacity then.
	had, link units.Rate
	holdUntil units.Time
	shadow    shadowCubic
}

func (r *rapid) compete(now units.Time, s *step, path *Path) {
	v, d, round := &r.rival, &r.delay, r.round(path)
	proof := max(proofRounds*round, proofTime)
	// A power of two, so that flows with different round trips still meet.
	contest := time.Duration(1) << bits.Len64(uint64(max(contestTime, contestTrips*d.trip)))
	r.timeTruce(s, round, contest)
	r.watchQueue(s, round, proof)
	r.followClaim(now, s, round, path)
	if v.evidence > rivalEvidence || v.evidence > holdingEvidence && v.loss > pressingLoss {
		v.holdUntil = now.Add(3 * contest)
	}

	flows := units.Rate(r.capacity.flows())
	most := claimedShare * max(max(r.capacity.surely(), v.link)/flows, v.had)
	var hold units.Rate
	if now < v.holdUntil && v.had*flows > leastHeldShare*v.link && d.cushion <= cellularCushion {
		hold = min(heldPart*v.had, most)
	}
	if v.truce {
		if v.stood, hold = min(v.stood, proof), truceHold*hold; v.truces%3 == 1 {
			hold = 0
		}
	}
	patience := 1 + (crowdPatience-1)*max(1-5*r.capacity.share(max(r.rate, v.had)), 0)
	if v.floor = 0; ratio(v.stood, proof) > patience {
		v.floor = r.shadowRate(now, s, most, path)
	}
	if v.holding = hold > max(v.floor, 0.9*min(r.rate, r.pace)); v.holding {
		v.floor = hold
	}
}

func (r *rapid) timeTruce(s *step, round, contest time.Duration) {
	v, d := &r.rival, &r.delay
	if v.lowAt == 0 {
		v.lowAt, v.base = s.end, float64(d.base)
	}
	// A latecomer takes the queue that it met for part of the base, and so would keep it.
	// When the base falls, others have paused, so it pauses too and gives up its claim.
	// A clock that slews hides a queue in the same way, and the round trip shows that.
	v.base += (float64(d.base) - v.base) * s.weight(round)
	if v.base-float64(d.base) > float64(d.target+d.slack) && (r.company() == 1 || d.back > d.target) {
		v.truceUntil, v.base, v.had = max(v.truceUntil, s.end.Add(round)), float64(d.base), 0
	}
	if d.queue <= max(v.low, d.target/2) {
		v.low, v.lowAt = d.queue, s.end
	} else if s.end > v.lowAt.Add(contest) && v.evidence > holdingEvidence {
		v.low, v.lowAt, v.truceUntil, v.truces = d.queue, s.end, s.end.Add(truceRounds*round+truceTime), v.truces+1
	}
	if v.truce = s.end < v.truceUntil; v.truce && d.pressure() == 0 {
		v.evidence, v.loss, v.holdUntil = 0, 0, 0 // the others paused too, so they are no rivals
	}
}

// weight is a step's part in a mean over some time.
func (s *step) weight(memory time.Duration) float64 { return min(ratio(s.length, memory), 0.25) }

func (r *rapid) watchQueue(s *step, round, proof time.Duration) {
	v, d, sign := &r.rival, &r.delay, 0.0
	v.queue += (float64(d.queue) - v.queue) * s.weight(2*round)
	switch own := r.capacity.share(r.rate) > 0.8; {
	case d.queue < max(d.target/2, d.cushion*11/10) || d.cushion > cellularCushion:
		v.stood, v.shadow = 0, shadowCubic{}
	case own && r.capacity.measured(): // the link may have slowed
		v.had, v.link = min(v.had, r.capacity.rate()), min(v.link, r.capacity.rate())
	case !own && float64(d.queue) > draining*v.queue:
		v.stood, sign = v.stood+s.length, 1
	}
	v.evidence += (sign - v.evidence) * s.weight(proof)
}

func (r *rapid) followClaim(now units.Time, s *step, round time.Duration, path *Path) {
	v, d := &r.rival, &r.delay
	delivered := rateOver(units.Bytes(s.packets-s.lost)*path.PacketSize, max(s.length, time.Microsecond))
	v.delivered += (delivered - v.delivered) * units.Rate(s.weight(max(round/4, 10*time.Millisecond)))
	v.loss += (ratio(s.lost, s.packets) - v.loss) * s.weight(8*round)
	life := max(claimTime, claimTrips*d.trip)
	// BBR causes a loss of a tenth of the flow's share, or more. Where it causes none, its queue stands.
	if v.loss < 0.03*r.capacity.share(r.rate) && v.evidence < pressingEvidence {
		life /= 6
	}
	v.had *= units.Rate(1 - s.weight(life))
	if had := min(v.delivered, 1.1*r.rate); had > v.had && !v.truce && !d.standing() && !r.losses.suspect() && now > r.losses.slowedAt {
		v.had, v.link = had, r.capacity.surely()
	}
}
