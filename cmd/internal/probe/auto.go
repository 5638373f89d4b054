package probe

// The auto method sends short streams a little faster than its guess, fits their
// response, and repeats until the interval is tight. A stream that lasts T reads
// the rate to within about the noise over T, times the capacity. So where the
// noise is too great for short ones, or they leave the interval wide, the method
// goes on to the long ones of sustain.go.

import (
	"math"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// tight is the scatter, as a share of the estimate, at which probing stops.
	tight = 0.015
	// acceptable is the widest interval, to each side, that short streams may end with.
	acceptable = 0.15
	// fewestStreams must agree before an interval is believed.
	fewestStreams = 6
	// The guess rises by firstClimb after a round that was not slowed, and faster after several.
	firstClimb = 1.2
	// deepestBucket is the most that is sent just to see whether a bucket runs dry.
	deepestBucket = 16 * units.MB
)

// responder holds the state of the short streams.
type responder struct {
	*session
	// bodies are the streams without their lead-ins, and spans their calm pieces.
	bodies []train
	spans  []span
	fit    response
	// climb is the factor by which the guess rises if the next round passes unslowed.
	climb units.Rate
	// tokens is what a lead-in must spend of a bucket.
	tokens units.Bytes
	// stalls counts the times that the sender froze in a stream.
	rounds, streams, stalls int
	// outrun is the top rate of a sender that cannot overload the path, or zero.
	outrun units.Rate
	// largestRound is the most bytes that were sent at one go.
	largestRound units.Bytes
}

// followResponse is the auto method's search.
func (s *session) followResponse(method) (Bandwidth, error) {
	defer s.notePath()
	tooSlow := s.guess.TimeFor(s.streamBytes()) > longestStream // for enough streams to fit the quick budget
	if tooSlow || s.isNoisy() || !s.outline.congested {
		return s.sustain(0)
	}
	r := responder{session: s, spans: []span{s.outline.span}, climb: firstClimb, tokens: s.outline.bucket}
	r.fit = response{available: s.guess, capacity: s.guess}
	if err := r.run(); err != nil {
		return Bandwidth{}, err
	}
	if r.outrun > 0 {
		return s.atLeast(r.outrun), nil
	}
	s.fasterLink = r.fasterLinkQueues()
	short := r.interval().judged()
	if r.suffices(short) {
		return short, nil
	}
	return r.lengthen(short)
}

// suffices reports whether the short streams' answer may stand.
func (r *responder) suffices(short Bandwidth) bool {
	// A budget that the user named is there to be used.
	willDo := !r.hasOwnBudget() && r.fit.points >= fewestStreams-1 && !r.fasterLink
	return (r.isTight() || willDo) && !r.falters && short.width() <= acceptable
}

// lengthen goes on to long streams, and returns the better answer of the two stages.
func (r *responder) lengthen(short Bandwidth) (Bandwidth, error) {
	if !r.policed {
		// A poor fit may have left the guess far too low, and too high is the lesser harm.
		r.guess = max(r.guess, min(r.fit.available+r.fit.scatter/2, r.outline.delivered))
		if r.fit.points < fewestStreams/2 {
			r.guess = max(r.guess, 0.8*r.outline.delivered)
		}
	}
	long, err := r.sustain(min(r.fit.capacity, 3*r.outline.delivered))
	long = long.judged()
	saysLess := long.AtLeast || long.Low < short.Low && short.High < long.High
	if saysLess && !long.Reliable && short.Available > 0 && !r.policed && !r.spedUp {
		return short, err
	}
	return long, err
}

// run sends rounds until the interval is tight, the quick budget is spent, or short streams prove useless.
func (r *responder) run() error {
	// Stalls cut short streams to shreds, but a hump's queue rides them out.
	for r.outrun == 0 && !r.policed && !r.falters && r.stalls < fewestStreams+r.streams {
		if r.isTight() {
			return r.testForBucket()
		}
		if sent, err := r.try(r.nextRound()); !sent {
			return err
		}
	}
	return nil
}

func (r *responder) isTight() bool {
	return r.fit.points >= fewestStreams && r.fit.scatter <= tight*r.fit.available
}

// testForBucket spends what is left of the budget on one stream just below the
// answer, if that is well beyond any round so far. A deep bucket may have hidden
// a policer from them.
func (r *responder) testForBucket() error {
	bytes := min(r.roundBytes(), r.guess.BytesIn(r.timeLeft()), deepestBucket) * 3 / 4
	if bytes < r.largestRound*3/2 {
		return nil
	}
	size := r.sizeFor(bytes)
	trains, err := r.send(0, new(plan).add(min(int(bytes/size), maxRound), size, 0.95*r.guess, 0).inClumps(r.clump))
	if err != nil {
		return err
	}
	return r.lookForPolicer(trains)
}

// lookForPolicer starts afresh if the trains met one: all that went before was paid for with saved tokens.
func (r *responder) lookForPolicer(trains []train) error {
	if err := r.learnBackground(trains); err != nil {
		return err
	}
	if rate := r.policedRate(trains); rate > 0 && rate < 0.85*r.guess {
		r.policed, r.guess, r.fit = true, rate, response{}
		r.outline.bucket, _ = spentTokens(r.result.Trains, rate)
	}
	return nil
}

// try sends one round and learns from it. It reports false once the budget is spent.
func (r *responder) try(streams []stream, spacing time.Duration) (bool, error) {
	plans, before := make([]*plan, len(streams)), r.result.Bytes
	for i, s := range streams {
		plans[i] = s.plan
	}
	trains, err := r.send(spacing, plans...)
	if len(trains) == 0 {
		return false, err
	}
	r.largestRound = max(r.largestRound, r.result.Bytes-before)
	for i := range trains {
		trains[i] = trains[i][streams[i].leadIn:]
	}
	r.bodies = append(r.bodies, trains...)
	r.hearUnderLoad(r.bodies)
	if err := r.lookForPolicer(trains); err != nil || r.policed {
		return false, err
	}
	var fresh []span
	for i, t := range trains {
		for _, piece := range r.calmPieces(withoutOutages(t), streams[i].rate) {
			if s, ok := envelope(piece, r.noise); ok && s.rate() < 3*streams[i].rate/2 { // or it is the rush after a stall
				fresh = append(fresh, s)
			}
		}
	}
	if r.stalls > 0 {
		r.phase.extension.time = 2 * quick.time // to make up for the probes that stalls spoil
	}
	if len(fresh) > 0 {
		r.learn(fresh)
	}
	return true, nil
}

// learn takes in a round's spans, and moves the guess.
func (r *responder) learn(fresh []span) {
	fastest, passed := r.allPassed(fresh)
	if !passed {
		r.spans, r.climb = append(r.spans, fresh...), firstClimb
		r.refit()
		return
	}
	// The guess is too low, the sender too slow, or a stall made the path look slow.
	if fastest < r.guess && r.clump == largestClump {
		r.outrun = fastest
		return
	} else if fastest < r.guess {
		r.clump, r.climb = min(4*r.clump, largestClump), firstClimb
	}
	r.tokens += min(r.tokens, r.streamBytes()) // in case the lead-in was too short to empty the bucket
	// Forget the overloaded streams that came out far slower than one that passed.
	r.spans = slices.DeleteFunc(r.spans, func(s span) bool { return r.overload(s) >= flatSlope && s.delivered() <= 0.8*fastest })
	r.spans = append(r.spans, fresh...)
	r.refit()
	r.guess, r.climb = max(r.guess, fastest*r.climb), min(r.climb*r.climb, 3)
}

// allPassed reports whether no stream was slowed, and the fastest one's rate.
func (r *responder) allPassed(fresh []span) (fastest units.Rate, ok bool) {
	for _, s := range fresh {
		if r.overload(s) >= flatSlope {
			return 0, false
		}
		fastest = max(fastest, s.rate())
	}
	return fastest, len(fresh) > 0
}

// overload counts loss only where there is clearly more than the background, and more than one probe.
func (r *responder) overload(s span) float64 {
	const leastLoss = 0.012
	s.arrival /= 1 + r.skew
	if s.loss() < 2*r.background+max(1.5/float64(s.probes), leastLoss) {
		s.dropped = 0
	}
	return s.overload(r.background)
}

func (r *responder) refit() {
	points := make([]point, len(r.spans))
	for i, s := range r.spans {
		points[i] = point{rate: float64(s.rate()), overload: r.overload(s), nanos: max(s.send, s.arrival)}.bent(bend)
	}
	if fit, ok := fitResponse(points); ok {
		// One wild stream must not send the next ones crawling.
		r.fit, r.guess = fit, max(fit.available, r.guess/6)
	} else {
		r.fit = response{}
	}
}

func (r *responder) interval() Bandwidth {
	if r.fit.points < 2 {
		return Bandwidth{}
	}
	if r.stalls > r.streams/2 {
		r.notef("The sending host stalled %d times; the probes around each stall were left out.", r.stalls)
	}
	var fastest units.Rate
	for _, s := range r.spans {
		fastest = max(fastest, s.delivered())
	}
	b := r.around(r.fit)
	b.High, b.Reliable = max(b.Available, min(b.High, 1.1*fastest)), r.fit.points >= fewestStreams/2
	return b
}

// around returns a fit's interval.
func (s *session) around(fit response) Bandwidth {
	margin := fit.scatter + fit.bias + units.Rate(math.Abs(s.skew))*fit.available
	// Lulls that empty the queue, and bursts at other links, both stretch a stream: noise reads low.
	b := Bandwidth{Available: fit.available, Low: fit.available - margin, High: fit.available + margin + fit.scatter/3}
	if s.fasterLink {
		// That link may be the tight one. Its line would be flatter, and cross zero sooner.
		b.Low -= fit.reach
	}
	return b
}

// notePath says what was learnt of the path besides its rate.
func (s *session) notePath() {
	if s.policed {
		s.notef("The path drops its excess without queueing it, as a policer does. After a rest, about %v can pass at a higher rate.",
			units.Bytes(twoDigits(units.Rate(s.outline.bucket), math.Round)))
	}
	if s.skew != 0 {
		s.notef("The two hosts' clocks run %.1f%% apart, as when one is being corrected; the interval allows for either being wrong.", 100*math.Abs(s.skew))
	}
}

// fasterLinkQueues reports whether many probes arrived closer together than
// the fitted capacity allows, which takes a queue at a faster link behind it.
func (r *responder) fasterLinkQueues() bool {
	if r.receiverBatch() > 1 {
		return false
	}
	squeezed, all := 0, 0
	for _, t := range r.bodies {
		all += len(t)
		for i, p := range t[1:] {
			if !p.Lost && !t[i].Lost && p.Arrived.Sub(t[i].Arrived) < (r.fit.capacity*3/2).TimeFor(p.Size) {
				squeezed++
			}
		}
	}
	return 25*squeezed > all
}
