package probe

// The auto method's second stage, for paths on which short streams say too
// little. It sends a few humps (hump.go), each longer and nearer to the answer
// than the last, and fits the line of the response to them (sustain_fit.go).

import (
	"math"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// Humps double in length from firstHump, or humpPerNoise times the noise, to longestHump.
	firstHump, longestHump = 80 * time.Millisecond, 400 * time.Millisecond
	humpPerNoise           = 20
	// leastHump is in probes.
	leastHump = 64
	// The rise takes riseShare of a hump, and aims at a queue of leastQueue to mostQueue.
	riseShare             = 0.25
	leastQueue, mostQueue = 5 * time.Millisecond, 25 * time.Millisecond
	// steepestRise is a multiple of the guess.
	steepestRise = 3
	// The plateau lies plateauExcess above the guess, or firmExcess where it must not let the link rest.
	plateauExcess, firmExcess = 0.03, 0.08
	// Once a plateau has held its queue, the next lies plateauDip below the guess,
	// so that the line has points on both sides of the answer.
	plateauDip = 0.05
	// clumpTime is the most by which a probe leaves early to share a send.
	clumpTime = 300 * time.Microsecond
	// No further hump is sent once the interval reaches only this far to each
	// side: by default, and within a budget that the user named.
	usualWidth, patientWidth = 0.07, 0.04
	// clockworkWidth is steadier than a CPU forwards, so the limit is a link, which will not warm up.
	clockworkWidth = 0.018
	// fewestSegments must have been busy for a reliable answer.
	fewestSegments = 6
)

// sustainer holds the state of the second stage.
type sustainer struct {
	*session
	evidence
	// length is that of the next hump.
	length time.Duration
	// dropping means that loss, and not delay, shows when a plateau is too fast.
	dropping bool
	// dips counts the plateaus in a row that held their queue to the end.
	dips int
	// slower is the answer from before the link got faster, or zero.
	slower units.Rate
}

// evidence is what the humps have shown since the path last proved to be another than was thought.
type evidence struct {
	humps []hump
	fit   response
	// push scales the rise. It grows while humps fail to build a queue.
	push float64
	// burstRate came out of the link back to back, so is near its capacity. It may be zero.
	burstRate units.Rate
	// passed is the highest rate of a rise that was not slowed.
	passed units.Rate
	// passes counts the humps that were not slowed.
	passes int
	// loss is that of the parts that shaped the fit, beyond the background.
	loss float64
}

// sustain starts from the guess, and a capacity that may be zero.
func (s *session) sustain(capacity units.Rate) (Bandwidth, error) {
	r := s.newSustainer(capacity)
	for !r.isSettled() {
		s.quietFrom = 0 // what is left of the last hump's queue only helps
		p, plateau := r.plan()
		if p == nil {
			break
		}
		trains, err := s.send(0, p)
		if err != nil {
			return Bandwidth{}, err
		}
		if len(trains) == 0 {
			break
		}
		if err := s.learnBackground(trains); err != nil {
			return Bandwidth{}, err
		}
		if outrun := r.learn(hump{trains[0], plateau}, p); outrun > 0 {
			return s.atLeast(outrun), nil
		}
	}
	s.quietFrom = s.path.Now().Add(mostQueue)
	if r.fit.available == 0 && r.passed > 0 && r.slower == 0 {
		s.outline.cutShort = true
		return s.atLeast(r.passed), nil
	}
	b := r.interval()
	if r.slower > 0 && b.Available > leastSpeedUp*r.slower {
		b.Low, s.spedUp = min(b.Low, r.slower), true
		s.notef("The path got faster during the measurement, from about %v. The figure is for its end; measure again.", twoDigits(r.slower, math.Round))
	}
	return b, nil
}

func (s *session) newSustainer(capacity units.Rate) *sustainer {
	s.phase.extension, s.outline.cutShort = thorough, false
	r := &sustainer{session: s, length: max(firstHump, humpPerNoise*s.noise), dropping: s.policed}
	r.push, r.fit.capacity = 1, capacity
	if !s.outline.congested {
		r.passed = s.outline.delivered
	} else if !s.policed {
		r.burstRate = s.outline.delivered
	}
	if s.falters {
		// The host that falters may only be cold. So keep it busy to the end, and spare it wake-ups.
		s.phase.extension = thorough.orMore(unbroken)
		s.clump = max(s.clump, min(int(s.guess.BytesIn(clumpTime)/standardSize), largestClump))
		r.length = max(r.length, longestHump/2)
	}
	return r
}

func (r *sustainer) isSettled() bool {
	width := usualWidth
	switch {
	case r.falters && r.path.Now() < r.phase.start.Add(unbroken.time):
		width = clockworkWidth
	case r.hasOwnBudget():
		width = patientWidth
	}
	return len(r.humps) >= 2 && r.fit.points >= 2*fewestSegments && r.interval().width() <= width
}

// plan returns the next hump and the index of its plateau, or nil if the budget has no room for one.
func (r *sustainer) plan() (*plan, int) {
	length, size := r.nextLength(), r.sizeFor(r.guess.BytesIn(shortestStream))
	plateau := r.guess * units.Rate(1+r.excess())
	rise := max(r.riseRate(length, size), 1.1*plateau)
	mean := riseShare*rise + (1-riseShare)*plateau
	count := min(int(min(mean.BytesIn(length), r.roundBytes())/size), maxRound, maxProbes-r.phase.probes)
	if n := len(r.humps); count < leastHump/2 || length < 4*r.noise || n > 0 && count < len(r.humps[n-1].train)/4 {
		return nil, 0
	}
	inRise := int(float64(count) * riseShare * float64(rise/mean))
	p := (&plan{sustained: true}).add(inRise, size, rise, 0).add(count-inRise, size, plateau, 0)
	return p.inClumps(r.clump), inRise
}

func (r *sustainer) nextLength() time.Duration {
	length, left := max(r.length, r.guess.TimeFor(leastHump*standardSize)), r.timeLeft()*7/8
	switch {
	case r.falters:
		// Leave time to follow the link, should it get faster.
		return min(length, max(left*3/5, firstHump), left)
	case len(r.humps) > 0 && left < 2*length+r.rtt:
		return left // since another would not fit behind it
	}
	return min(length, left)
}

// excess returns how far the next plateau lies above the guess, as a share of it.
func (r *sustainer) excess() float64 {
	switch {
	case r.dropping || r.falters:
		return firmExcess + 2*r.background
	case r.dips > 0:
		return -plateauDip * float64(min(r.dips, 3))
	}
	return plateauExcess
}

// riseRate returns the rate that spends a bucket's tokens and builds a queue.
func (r *sustainer) riseRate(length time.Duration, size units.Bytes) units.Rate {
	capacity := min(max(r.fit.capacity, r.guess), 5*r.guess)
	// The queue must stand clear of the noise, and of the lulls in cross traffic.
	lull := time.Duration(2 * math.Sqrt(r.fit.noise*float64(length)))
	queue := min(max(leastQueue, 3*r.noise, lull), mostQueue, length/6)
	queue = max(queue, capacity.TimeFor(windowProbes*size))
	// The bucket holds what the last hump left in it, and what came in while we waited for the answer.
	_, spent := spentTokens(r.result.Trains, r.guess)
	tokens := min(r.outline.bucket, max(r.outline.bucket-spent, 0)+r.guess.BytesIn(r.rtt*5/4)) * 9 / 8
	riseTime := time.Duration(riseShare * float64(length))
	queueing := units.RateOf(units.Bytes(r.push*float64(capacity.BytesIn(queue))), riseTime)
	return min(r.guess+queueing, steepestRise*r.guess) + units.RateOf(tokens, riseTime)
}

// learn takes in a hump. It returns the sender's top rate if that cannot fill the path.
func (r *sustainer) learn(h hump, p *plan) (outrun units.Rate) {
	if rest := fromFirstDrop(h.train[h.plateau:]); r.wasSwamped(h, rest) {
		// Too little arrived to show anything but that the guess is far too high.
		r.guess, r.dropping, r.evidence = passRate(rest), true, evidence{push: 1}
		r.outline.bucket, _ = spentTokens(r.result.Trains, r.guess)
		return 0
	}
	h.train = slices.Concat(withoutOutages(h.train[:h.plateau]), withoutOutages(h.train[h.plateau:]))
	if noise, ok := r.noiseIn(h); ok {
		r.noise = noise // a hump has seen far more of it than listening did
	}
	r.length = max(r.length, humpPerNoise*r.noise)
	parts := r.read(h)
	if r.followSpeedUp(h, parts) {
		return 0
	}
	r.humps = append(r.humps, h)
	r.refit()
	if rise := spanOf(h.train[:h.plateau]); parts.firstBusy() < 0 && !r.losesMore(rise) {
		return r.climb(rise.rate(), units.RateOf(units.Bytes(h.plateau)*h.train[0].Size, p.probes[h.plateau].Offset))
	}
	r.steer(h, parts)
	return 0
}

// wasSwamped reports whether most of a plateau was lost, or most of its rest once
// a bucket ran dry. An outage, or one overflow near the end, says nothing of the rate.
func (r *sustainer) wasSwamped(h hump, rest train) bool {
	if len(rest) < leastHump/2 || spanOf(rest).loss() <= mostlyLost {
		return false
	}
	return spanOf(h.train[h.plateau:]).loss() > mostlyLost || len(lossRuns(rest)) >= spreadRuns && !r.dropsBehindQueue(h.train)
}

// followSpeedUp starts afresh, and reports so, if the link has got faster.
func (r *sustainer) followSpeedUp(h hump, parts humpParts) bool {
	// Before the first queue, speed may come from a bucket's tokens.
	from, push := parts.firstBusy(), 1.0
	if r.falters && from < 0 {
		// The rise found no limit, so the next must be as steep as any.
		from, push = 0, math.MaxInt8
	}
	if from < 0 || r.fit.available == 0 || r.policed {
		return false
	}
	capacity := max(r.fit.capacity, r.fit.available)
	if !r.falters { // whose bursts come out at any rate
		capacity = max(capacity, r.burstRate)
	}
	rate := speedUp(h.train[from:], capacity)
	if rate == 0 {
		return false
	}
	if r.slower == 0 && r.interval().judged().Reliable { // or the fit may just have been wrong
		r.slower = r.fit.available
	}
	r.guess, r.length, r.dips, r.evidence = rate, firstHump, 0, evidence{push: push, burstRate: rate}
	return true
}

// steer shapes the next hump after one that was slowed.
func (r *sustainer) steer(h hump, parts humpParts) {
	rise, plateau, busy := spanOf(h.train[:h.plateau]), spanOf(h.train[h.plateau:]), busyPart(parts[plateauPart])
	held, plateauLoses := 2*busy.probes > plateau.probes, r.losesMore(plateau)
	r.length = max(r.length, min(2*r.length, longestHump))
	if r.fit.available > 0 {
		r.guess = max(r.fit.available, r.guess/2)
	}
	if plateauLoses {
		// No more is free than got through, and where loss is the limit, hardly less.
		through := passRate(h.train[h.plateau:])
		if r.guess = min(r.guess, through/units.Rate(1-r.background)); r.dropping {
			r.guess = max(r.guess, 0.95*through)
		}
	} else if !held {
		// A plateau that is too high still shows the answer, and one that is too low does not.
		r.guess = max(r.guess+min(r.fit.scatter/2, r.guess/5), plateau.rate())
	}
	if r.dips++; !held || busy.overload(r.background) < -flatSlope {
		r.dips = 0
	}
	switch {
	case r.losesMore(rise):
		// A higher rise would gain nothing, and costs other traffic its packets.
		r.push, r.dropping = max(min(r.push, 1)*(1-2*rise.loss()), 0.25), r.dropping || !held
		// Nor were there as many tokens to spend as was thought.
		r.outline.bucket = units.Bytes(float64(r.outline.bucket) * (1 - rise.loss()))
	case !held:
		r.push = min(2*r.push, 4)
	}
	if plateauLoses && !r.dropsBehindQueue(h.train) {
		// Much noise could hide a small queue.
		r.policed, r.dropping = r.policed || r.noise < leastQueue/4, true
	}
	if r.policed {
		r.outline.bucket, _ = spentTokens(r.result.Trains, r.guess)
	}
}

// climb follows a hump that passed unslowed, whose rise was sent at one rate and planned at another.
func (r *sustainer) climb(sent, planned units.Rate) (outrun units.Rate) {
	r.passes++
	// Loss, or a scouting burst stretched to twice its length, is too much to have been noise.
	wasSlowed := r.fit.points >= fewestSegments/2 || r.passes == 1 && (r.dropping || r.outline.overload(0) > 1)
	switch lags := sent < 0.8*planned; {
	case lags && r.clump == largestClump:
		return max(r.passed, sent)
	case lags:
		r.clump = min(4*r.clump, largestClump)
	case !wasSlowed:
		r.guess, r.passed, r.push = sent, sent, 2*r.push
	default:
		// So the guess is only a little low, or a bucket may be deeper than was thought.
		r.guess, r.push = max(1.1*r.guess, r.fit.available), 3*r.push
	}
	return 0
}
