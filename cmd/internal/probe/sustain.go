package probe

// The auto method's second stage, for paths on which short streams say too
// little. It sends a few humps, each longer and nearer to the answer than the
// last, and fits the line of the response to their rises and plateaus.

import (
	"math"
	"slices"
	"time"

	"gonum.org/v1/gonum/stat"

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
	// The plateau lies this far above the guess; more where only its loss can show the limit.
	plateauExcess, droppingExcess = 0.03, 0.08
	// Once one has held, the next lies below by this much, and shows the line on both sides of the answer.
	plateauDip = 0.05
	// crossLoss is the most by which cross traffic is taken to lose more than the probes.
	crossLoss = 0.08
	// tightEnough is the scatter, as a share of the estimate, at which no further hump is sent.
	tightEnough = 0.03
	// fewestSegments must have been busy for a reliable answer.
	fewestSegments = 6
)

// sustainer holds the state of the second stage.
type sustainer struct {
	*session
	humps  []hump
	fit    response
	length time.Duration
	// push scales the rise. It grows while humps fail to build a queue.
	push float64
	// dropping means that the last plateau was limited by loss, or should be.
	dropping bool
	// burstRate is that at which scouting's last burst came out, unless a bucket paid for it.
	burstRate units.Rate
	// dips counts the plateaus in a row at whose end the queue had not fallen.
	dips int
	// passed is the highest rate of a rise that was not slowed, and passes counts such humps.
	passed units.Rate
	passes int
	// loss is that of the parts that shaped the fit, beyond the background.
	loss float64
}

// sustain starts from the guess, and a capacity that may be zero.
func (s *session) sustain(capacity units.Rate) (Bandwidth, error) {
	s.thorough, s.outline.cutShort = true, false
	r := sustainer{session: s, push: 1, length: max(firstHump, humpPerNoise*s.noise), dropping: s.policed}
	if r.fit.capacity = capacity; !s.outline.congested {
		r.passed = s.outline.delivered
	} else if !s.policed {
		r.burstRate = s.outline.delivered
	}
	for len(r.humps) < 2 || r.fit.points < 2*fewestSegments || r.fit.scatter > tightEnough*r.fit.available || r.interval().width() > 2*tightEnough {
		p, plateau := r.plan()
		if p == nil {
			break
		}
		s.quietFrom = 0 // what is left of the last hump's queue only helps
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
	if r.fit.available == 0 && r.passed > 0 {
		s.outline.cutShort = true
		return s.atLeast(r.passed), nil
	}
	return r.interval(), nil
}

// plan returns the next hump and the index of its plateau, or nil if the budget has no room for one.
func (r *sustainer) plan() (*plan, int) {
	r.quietFrom = 0
	capacity := min(max(r.fit.capacity, r.guess), 5*r.guess)
	length := max(r.length, r.guess.TimeFor(leastHump*standardSize))
	// The last hump takes all the time that is left, if another would not fit behind it.
	if left := r.timeLeft() * 7 / 8; left < 2*length+r.rtt && len(r.humps) > 0 || left < length {
		length = left
	}
	size := r.sizeFor(r.guess.BytesIn(shortestStream))
	// The queue must stand clear of the noise, and of the lulls in cross traffic.
	queue := min(max(leastQueue, 3*r.noise, time.Duration(2*math.Sqrt(r.fit.noise*float64(length)))), mostQueue, length/6)
	queue = max(queue, capacity.TimeFor(windowProbes*size))
	_, spent := spentTokens(r.result.Trains, r.guess)
	tokens := min(r.outline.bucket, max(r.outline.bucket-spent, 0)+r.guess.BytesIn(r.rtt*5/4)) * 9 / 8
	ahead := units.Bytes(r.push*float64(capacity.BytesIn(queue))) + tokens
	excess := plateauExcess
	if r.dropping {
		excess = droppingExcess + 2*r.background
	} else if r.dips > 0 {
		excess = -plateauDip * float64(min(r.dips, 3))
	}
	plateau := r.guess * units.Rate(1+excess)
	riseTime := time.Duration(riseShare * float64(length))
	rise := min(max(r.guess+units.RateOf(ahead, riseTime), 1.1*plateau), 3*r.guess+units.RateOf(tokens, riseTime))
	mean := riseShare*rise + (1-riseShare)*plateau
	bytes := min(mean.BytesIn(length), r.roundBytes(), maxRound*size, units.Bytes(maxProbes-r.phase.probes)*size)
	if n := len(r.humps); n > 0 && int(bytes/size) < len(r.humps[n-1].train)/4 {
		return nil, 0
	}
	if bytes < leastHump/2*size || length < 4*r.noise {
		return nil, 0
	}
	first := int(float64(bytes/size) * riseShare * float64(rise/mean))
	p := (&plan{sustained: true}).add(first, size, rise, 0).add(int(bytes/size)-first, size, plateau, 0)
	return p.inClumps(r.clump), first
}

// learn takes in a hump. It returns the sender's top rate if that cannot fill the path.
func (r *sustainer) learn(h hump, p *plan) (outrun units.Rate) {
	if rest := fromFirstDrop(h.train[h.plateau:]); len(rest) >= leastHump/2 && spanOf(rest).loss() > 0.6 {
		// Too little arrived to show anything but that the guess is far too high.
		r.guess, r.dropping = passRate(rest), true
		r.outline.bucket, _ = spentTokens(r.result.Trains, r.guess)
		r.humps, r.fit, r.push, r.burstRate, r.passed = nil, response{}, 1, 0, 0
		return 0
	}
	h.train = slices.Concat(withoutOutages(h.train[:h.plateau]), withoutOutages(h.train[h.plateau:]))
	if _, spreads := r.read(h); len(spreads) > 2 {
		// A hump has seen far more of the noise than listening did.
		r.noise = min(time.Duration(stat.Mean(spreads, nil)), mostNoise)
	}
	r.humps = append(r.humps, h)
	r.refit()
	parts, _ := r.read(h)
	rise, plateau := spanOf(h.train[:h.plateau]), spanOf(h.train[h.plateau:])
	r.length = max(r.length, humpPerNoise*r.noise)
	if busyPart(parts[0]).probes+busyPart(parts[1]).probes == 0 && !r.losesMore(rise) {
		return r.climb(rise.rate(), units.RateOf(units.Bytes(h.plateau)*h.train[0].Size, p.probes[h.plateau].Offset))
	}
	r.length = max(r.length, min(2*r.length, longestHump))
	if r.fit.available > 0 {
		r.guess = max(r.fit.available, r.guess/2)
	}
	if r.dropping && r.losesMore(plateau) {
		r.guess = max(r.guess, 0.95*passRate(h.train[h.plateau:]))
	}
	held := 2*busyPart(parts[1]).probes > plateau.probes
	if !held && !r.losesMore(plateau) {
		// A plateau that is too high still shows the answer, and one that is too low does not.
		r.guess = max(r.guess+min(r.fit.scatter/2, r.guess/5), plateau.rate())
	}
	if r.dips++; !held || busyPart(parts[1]).overload(r.background) < -flatSlope {
		r.dips = 0
	}
	switch overflowed := r.losesMore(rise); {
	case overflowed:
		// A higher rise would gain nothing, and costs other traffic its packets.
		r.push, r.dropping = max(min(r.push, 1)*(1-2*rise.loss()), 0.25), r.dropping || !held
	case !held:
		r.push = min(2*r.push, 4)
	}
	if r.losesMore(plateau) && !r.dropsBehindQueue(h.train) && r.noise < leastQueue/4 {
		r.policed, r.dropping = true, true
	}
	if r.policed {
		r.outline.bucket, _ = spentTokens(r.result.Trains, r.guess)
	}
	return 0
}

// climb follows a hump that passed unslowed, whose rise was sent at one rate and planned at another.
func (r *sustainer) climb(sent, planned units.Rate) (outrun units.Rate) {
	r.passes++
	// Loss, or a stretch to twice the length, is too much to have been noise.
	wasSlowed := r.fit.points >= fewestSegments/2 || r.passes == 1 && (r.dropping || r.outline.overload(0) > 1)
	switch lags := sent < 0.8*planned; {
	case lags && r.clump == largestClump:
		return max(r.passed, sent)
	case lags:
		r.clump *= 4
	case !wasSlowed:
		r.guess, r.passed, r.push = sent, sent, 2*r.push
	default:
		// So the guess is only a little low, or a bucket may be deeper than was thought.
		r.guess, r.push = max(1.1*r.guess, r.fit.available), 3*r.push
	}
	return 0
}

func busyPart(part []segment) (sum span) {
	for _, seg := range part {
		if seg.busy {
			sum = sum.plus(seg.span)
		}
	}
	return sum
}

// refit makes a point of each rise and each plateau. Their segments share a
// rate, so the scatter among them shows the noise whatever the line may be.
func (r *sustainer) refit() {
	var points []point
	var squares, products, lost, weight float64
	var segments int
	load := 0.0
	if r.fit.available > 0 {
		load = max(1-float64(r.fit.available/r.fit.capacity), 0)
	}
	heard := float64(max(r.noise, clearDelay)) / windowPerNoise
	for _, h := range r.humps {
		parts, _ := r.read(h)
		for _, part := range parts {
			sum := busyPart(part)
			if sum.probes < 2*windowProbes {
				continue
			}
			p := point{rate: float64(sum.rate()), overload: sum.overload(r.background), nanos: sum.send}.bent(humpBend)
			// Bursts of cross traffic lose more at a full queue than even probes do.
			p.doubt += min(max(sum.loss()-r.background, 0), crossLoss) * load
			points = append(points, p)
			lost, weight = lost+max(sum.loss()-r.background, 0)*p.weight(heard), weight+p.weight(heard)
			var last float64
			for _, seg := range part {
				if !seg.busy {
					last = 0
				} else {
					// The segment where a rise ends has another rate, which is allowed for.
					miss := seg.overload(r.background) - p.overload - (float64(seg.rate())/p.rate-1)*(1+p.overload)
					miss *= seg.send / math.Sqrt(max(seg.send, seg.bytes*8e9/p.rate))
					squares, products, segments, last = squares+miss*miss, products+miss*last, segments+1, miss
				}
			}
		}
	}
	if len(points) == 0 {
		r.fit = response{capacity: r.fit.capacity}
		return
	}
	freedom := segments - len(points)
	// Until there are segments enough to show it, add one with the noise that was heard.
	noise := (squares + heard/max(float64(freedom), 1)) / max(float64(freedom), 1)
	// Neighbours share an anchor, whose error cancels in their sum; long bursts do the opposite (Newey and West, 1987).
	correlation := (products/max(squares, 1) + float64(len(points))/float64(segments)) * float64(freedom) / float64(freedom+4)
	noise *= max(1+2*correlation, 0.3)
	// The faster a stream, the nearer to the capacity it comes out.
	capacity := float64(r.burstRate)
	for _, p := range points {
		capacity = max(capacity, p.delivered())
	}
	l := fitLine(points, noise, capacity)
	// Parts may disagree by more than their own scatter explains, as when the path's rate wanders.
	if len(points) > 3 {
		var misfit float64
		for _, p := range points {
			misfit += p.weight(noise) * math.Pow(p.overload-l.at(p.rate), 2)
		}
		if misfit /= float64(len(points) - 2); misfit > 1 {
			noise *= misfit
			l = fitLine(points, noise, capacity)
		}
	}
	r.fit = l.response(points, points, noise, freedom)
	r.fit.points, r.loss = segments, lost/weight
}

func (r *sustainer) interval() Bandwidth {
	if r.fit.available == 0 {
		return Bandwidth{Available: r.guess, High: 2 * r.guess}
	}
	b := r.around(r.fit)
	// What cross traffic lost at a full queue, the probes took for free.
	b.Low -= units.Rate(min(r.loss, crossLoss)) * max(r.fit.capacity-r.fit.available, 0)
	b.Reliable = r.fit.points >= fewestSegments
	return b
}
