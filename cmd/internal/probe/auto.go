package probe

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// The auto method sends streams a little faster than its guess, fits their
// response, and repeats until the interval is tight. Each stream has a lead-in
// that spends a shaper's saved tokens and starts a queue, so that the queue is
// busy from the stream's first probe to its last.

const (
	// tight is the scatter, as a share of the estimate, at which probing stops.
	tight = 0.015
	// fewestStreams must agree before an interval is believed.
	fewestStreams = 6
	largestClump  = 16
	// A stream lasts at least shortestStream, to average over bursts and interrupts.
	shortestStream = 4 * time.Millisecond
	longestStream  = 40 * time.Millisecond
)

// stream is a plan whose first probes are the lead-in.
type stream struct {
	*plan
	rate   units.Rate
	leadIn int
}

// responder holds the state of the auto method.
type responder struct {
	*session
	spans []span
	fit   response
	// background is the loss that the path has without our help, once it is known.
	background      float64
	knowsBackground bool
	// sent counts the streams planned, and stalls the times that the sender froze in one.
	sent, stalls int
	// clump is how many probes leave together. A host that lags goes faster in batches.
	clump int
}

func (s *session) followResponse(method) (Bandwidth, error) {
	r := responder{session: s, spans: []span{s.outline.span}, clump: 1}
	r.fit = response{available: s.guess, capacity: s.guess}
	for round := 0; r.fit.points < fewestStreams || r.fit.scatter > tight*r.fit.available; round++ {
		fresh, sent, err := r.sendStreams(round)
		if err != nil {
			return Bandwidth{}, err
		}
		if !sent {
			break
		}
		if r.stalls > 0 {
			r.allowance.time = 2 * quick.time // to make up for the probes that stalls spoil
		}
		if err := r.learnBackground(fresh); err != nil {
			return Bandwidth{}, err
		}
		if fastest, ok := r.allPassed(fresh); ok {
			// The guess is too low, the sender too slow, or a stall made the path look slow.
			if fastest < r.guess && r.clump == largestClump {
				return s.atLeast(fastest), nil
			} else if fastest < r.guess {
				r.clump *= 4
			}
			r.spans = append(r.overloadedAbove(fastest), fresh...)
			r.refit()
			r.guess = max(r.guess, fastest*1.2)
			continue
		}
		r.spans = append(r.spans, fresh...)
		r.refit()
	}
	return r.answer(), nil
}

// sendStreams reports false once the budget is spent.
func (r *responder) sendStreams(round int) (fresh []span, sent bool, err error) {
	first := r.stream(round == 0)
	spacing := max(r.period(first.plan), shortestStream)
	streams, plans := []stream{first}, []*plan{first.plan}
	// The first rounds are short, since their guess may be far off.
	for len(streams) < min(1+4*round*round, r.perRound(spacing)) {
		next := r.stream(false)
		streams, plans = append(streams, next), append(plans, next.plan)
	}
	trains, err := r.send(spacing, plans...)
	for i, t := range trains {
		for _, piece := range r.calmPieces(t[streams[i].leadIn:], streams[i].rate) {
			if s, ok := envelope(piece); ok {
				fresh = append(fresh, s)
			}
		}
	}
	return fresh, len(trains) > 0, err
}

// stream plans the next stream. Most run just above the guess; every third
// runs faster and shorter, to show the slope of the response.
func (r *responder) stream(opening bool) stream {
	capacity := max(r.fit.capacity, r.guess)
	bytes := max(r.guess.BytesIn(shortestStream), min(r.guess.BytesIn(longestStream), 48*standardSize), 20*standardSize)
	excess := max(0.08*r.guess, 0.05*capacity)
	if r.fit.points >= 4 {
		// Bursty cross traffic needs a longer and faster stream, or its lulls empty the queue.
		swing := func() units.Rate { return capacity * units.Rate(math.Sqrt(r.fit.noise/r.guess.Nanos(bytes))) }
		if swing() > 2*excess {
			bytes *= 2
		}
		excess = max(excess, min(swing(), r.guess/4))
	}
	if r.sent++; opening {
		bytes /= 2
	} else if r.sent%3 == 0 {
		excess, bytes = excess+max(0.16*r.guess, 0.1*capacity), bytes*2/3
	}
	if r.MaxBytes != 0 {
		bytes = max(min(bytes, r.phase.maxBytes/10), 12*standardSize)
	}
	size, p := r.sizeFor(bytes), new(plan)
	count := min(int(bytes/size), maxRound/4)
	if r.outline.bucket > 0 {
		// Between streams, a deep bucket has no time to fill.
		rush := min(r.outline.rate(), 20*capacity)
		refill := float64(bytes+r.guess.BytesIn(2*r.rtt+shortestStream)) / max(1-float64(r.guess/rush), 0.05)
		p.add(min(int(min(r.outline.bucket*5/4, units.Bytes(refill))/size)+1, maxRound/2), size, rush, 0)
	}
	// A faster lead-in would queue at other links too, and their draining would hide the growth.
	p.add(count/5, size, r.guess+3*excess, 0)
	leadIn := len(p.probes)
	p.add(count, size, r.guess+excess, 0)
	for i := range p.probes {
		p.probes[i].Offset = p.probes[i-i%max(min(r.clump, count/16), 1)].Offset
	}
	return stream{p, r.guess + excess, leadIn}
}

// learnBackground tells a full queue or a policer from a path that loses
// packets anyway, by a stream too slow to be the cause.
func (r *responder) learnBackground(fresh []span) error {
	var all span
	for _, s := range fresh {
		all.bytes, all.dropped = all.bytes+s.bytes, all.dropped+s.dropped
	}
	if all.dropped == 0 || r.knowsBackground {
		return nil
	}
	const count, size = 200, 200
	trains, err := r.send(0, new(plan).add(count, size, r.guess/4, 0))
	if len(trains) > 0 {
		r.background, r.knowsBackground = spanOf(trains[0]).loss(), true
	}
	return err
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

// overloadedAbove forgets the overloaded streams that came out far slower than one that passed.
func (r *responder) overloadedAbove(passed units.Rate) (kept []span) {
	for _, s := range r.spans {
		if r.overload(s) < flatSlope || s.delivered() > 0.8*passed {
			kept = append(kept, s)
		}
	}
	return kept
}

// overload counts loss only where there is clearly more than the background.
func (r *responder) overload(s span) float64 {
	if r.background > 0 && s.loss() < 2*r.background+2/float64(s.probes) {
		return s.overload(1)
	}
	return s.overload(r.background)
}

func (r *responder) refit() {
	points := make([]point, len(r.spans))
	for i, s := range r.spans {
		points[i] = point{rate: float64(s.rate()), overload: r.overload(s), nanos: max(s.send, s.arrival)}
	}
	if fit, ok := fitResponse(points); ok {
		// One wild stream must not send the next ones crawling.
		r.fit, r.guess = fit, max(fit.available, r.guess/6)
	} else {
		r.fit = response{}
	}
}

func (r *responder) answer() Bandwidth {
	fit := r.fit
	var fastest units.Rate
	for _, s := range r.spans {
		fastest = max(fastest, s.delivered())
	}
	if fit.available == 0 {
		return r.atLeast(fastest)
	}
	if r.stalls > r.sent/2 {
		r.notef("The sending host stalled %d times; the probes around each stall were left out.", r.stalls)
	}
	if fit.points < fewestStreams {
		r.notef("The budget allowed only %d good streams; raise --max-bytes or --max-time for a tighter interval.", fit.points)
	}
	if fit.points < 2 {
		return Bandwidth{Available: fit.available, High: 1.1 * fastest}
	}
	margin := fit.scatter + fit.bias
	// Lulls that empty the queue, and bursts at other links, both stretch a stream: noise reads low.
	low, high := fit.available-margin, fit.available+margin+fit.scatter/3
	if r.fasterLinkQueues() {
		// That link may be the tight one. Its line would be flatter, and cross zero sooner.
		low -= fit.reach
	}
	return Bandwidth{Available: fit.available, Low: max(low, 0), High: max(fit.available, min(high, 1.1*fastest))}
}

// fasterLinkQueues reports whether many probes arrived closer together than
// the fitted capacity allows, which takes a queue at a faster link behind it.
func (r *responder) fasterLinkQueues() bool {
	if r.outline.bucket > 0 || r.receiverBatch() > 1 {
		return false
	}
	squeezed := 0
	for _, t := range r.result.Trains {
		for i, p := range t[1:] {
			if !p.Lost && !t[i].Lost && p.Arrived.Sub(t[i].Arrived) < (r.fit.capacity*3/2).TimeFor(p.Size) {
				squeezed++
			}
		}
	}
	return 25*squeezed > r.result.Probes
}
