package probe

import (
	"errors"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// Scouting needs no hint of the path's speed. It sends ever longer bursts until
// one is clearly slowed. The rate at which that one came out lies between the
// available bandwidth and the capacity (Dovrolis, Ramanathan and Moore, 2001).

const (
	// firstBurst takes a sixth of a second at 1 Mb/s.
	firstBurst = 14
	// A burst must be delayed by clearDelay more at its end than in its middle,
	// which is more than interrupts and most schedulers add.
	clearDelay = 400 * time.Microsecond
	// Less delay, or loss, will do for two bursts in a row that came out this much slower.
	clearOverload = 0.06
	// mostGrowth is the most by which a burst is longer than the last.
	mostGrowth = 12
	// After mostUnanswered bursts of which next to nothing arrived, the path is given up.
	mostUnanswered = 6
	// burstPerNoise is the least length of a burst, as a multiple of the noise.
	burstPerNoise = 5
	// longestBurst is enough to empty the bucket of any usual shaper.
	longestBurst = 20 * time.Millisecond
)

var (
	errNoArrivals = errors.New("too few probes arrived to measure anything; does the path drop large UDP packets? Try a lower --mtu")
	errNoBudget   = errors.New("the budget ran out before anything was measured; raise --max-bytes or --max-time")
)

// outline is what scouting found.
type outline struct {
	// span is the second half of the last burst, and delivered the rate at which that came out.
	span
	delivered units.Rate
	// congested means that the path slowed it.
	congested bool
	// cutShort means that the budget ended the bursts before they could tell.
	cutShort bool
	// bucket is how much of the burst a shaper or policer passed unslowed, or zero.
	bucket units.Bytes
}

func (s *session) scout() error {
	o := &s.outline
	bytes, rate, failure := firstBurst*s.sizeFor(0), flatOut, errNoBudget
	for unanswered := 0; unanswered < mostUnanswered; {
		size := s.sizeFor(bytes)
		count := min(int(bytes/size), maxRound)
		// A burst that is over sooner than the noise could come out at any rate.
		shortest := burstPerNoise * s.noise
		planned := min(rate, units.RateOf(units.Bytes(count)*size, max(shortest, 1)))
		burst, err := s.sendBurst(new(plan).add(count, size, planned, 0))
		if err != nil {
			return err
		}
		if burst == nil {
			break
		}
		// By its second half, a shaper may have run out of tokens.
		tail, ok := envelope(burst[len(burst)/2:], s.noise)
		if !ok {
			// A policer or a tiny buffer took nearly all: slow down.
			unanswered, failure = unanswered+1, errNoArrivals
			rate = min(rate, spanOf(burst).rate(), 10*units.Gbps) / 8
			continue
		}
		growth := s.readBurst(tail)
		if o.congested {
			o.bucket = s.bucketOf(burst, tail)
			return nil
		}
		senderLimits, long := tail.rate() < 0.8*planned, tail.send > float64(max(longestBurst/3, shortest))
		switch {
		case senderLimits && long || count == maxRound:
			// No burst can be faster, or none longer.
			o.cutShort = !senderLimits
			return nil
		case long && planned == rate:
			// It was long enough, and only too slow.
			rate *= 3
			continue
		case s.blursBursts():
			// Go four times as fast as this one came out. It has left no queue worth waiting for.
			growth, s.quietFrom = max(float64(o.delivered.BytesIn(4*burstPerNoise*s.noise))/float64(bytes), 1.6), 0
		case growth < mostGrowth:
			rate = 3 * o.delivered
		}
		next := min(units.Bytes(growth*float64(bytes)), o.delivered.BytesIn(max(2*longestBurst, 8*burstPerNoise*s.noise)),
			s.roundBytes()*2/3, o.delivered.BytesIn(s.timeLeft()/2))
		if next < bytes*3/2 {
			// The budget has no room for a burst that would say more, so judge by this one.
			o.cutShort = !senderLimits || tail.send < float64(longestBurst)/20
			o.congested = tail.overload(0) > 2*clearOverload
			return nil
		}
		bytes = next
	}
	if o.delivered == 0 {
		return failure
	}
	o.cutShort = true
	return nil
}

// sendBurst returns nil once the budget is spent. Before the first, it listens for the noise.
func (s *session) sendBurst(burst *plan) (train, error) {
	plans := []*plan{burst}
	if s.result.Probes == 0 {
		plans = []*plan{s.listening(), burst}
	}
	trains, err := s.send(0, plans...)
	if len(trains) < len(plans) {
		return nil, err
	}
	if len(trains) > 1 {
		s.noise = min(spreadOf(delays(trains[0])), mostNoise)
	}
	return trains[len(trains)-1], nil
}

// blursBursts reports whether the noise is too great for bursts sent back to back.
func (s *session) blursBursts() bool { return s.noise > clearDelay/4 }

// readBurst updates the outline from a burst's tail, and says how much longer the next should be.
func (s *session) readBurst(tail span) (growth float64) {
	o := &s.outline
	before := o.span
	o.span, o.delivered = tail, tail.delivered()
	slowed, overload := time.Duration(tail.arrival-tail.send), tail.overload(0)
	wasSlowed := before.probes > 0 && before.overload(0) > clearOverload
	lossy := tail.loss()*float64(tail.probes) > 5
	if s.blursBursts() {
		o.delivered = units.Rate((tail.bytes - tail.dropped) * 8e9 / max(tail.arrival, tail.send, float64(s.noise)))
		// The noise is known only roughly, so it takes a wide margin or a second witness.
		clear := max(clearDelay, s.noise)
		wasSlowed = wasSlowed && before.arrival-before.send > float64(clear)
		o.congested = slowed > 4*clear || wasSlowed && slowed > clear || lossy && tail.loss() > 0.3
	} else {
		o.congested = overload > 2*flatSlope && slowed > clearDelay || overload > clearOverload && (wasSlowed && slowed > clearDelay/3 || lossy)
	}
	s.guess = o.delivered
	if s.phase.extension = (allowance{}); s.isNoisy() {
		s.phase.extension = thorough
	}
	if overload > clearOverload && slowed > clearDelay/20 {
		// Nearly there: go no further than needed, so as to overflow no buffer.
		return max(2, min(1.5*float64(clearDelay)/float64(slowed), mostGrowth-1))
	}
	return mostGrowth
}

// bucketOf returns the size of a burst's unslowed start, if that got well ahead
// of the rate at which its tail came out. A plain link slows even the second probe.
func (s *session) bucketOf(burst train, tail span) units.Bytes {
	if float64(s.noise) > tail.delivered().Nanos(burst[0].Size) {
		return s.bucketUnderNoise(burst, tail)
	}
	size, first := burst[0].Size, burst[0]
	gap := tail.delivered().Nanos(size)
	// One late stamp or one random loss does not end the start.
	startUntil := func(slowed func(i int) bool) int {
		n := 1
		for n < len(burst)-1 && (!slowed(n) || !slowed(n+1)) {
			n++
		}
		return n
	}
	queued := func(i int) bool {
		return burst[i].Lost || float64(burst[i].Arrived-first.Arrived-(burst[i].Sent-first.Sent)) > gap/2
	}
	unslowed := startUntil(queued)
	// Faster links behind a shaper add delay too, but leave a long run of short gaps.
	const longRun = 6
	run := startUntil(func(i int) bool { return burst[i].Lost || float64(burst[i].Arrived-burst[i-1].Arrived) > 0.7*gap })
	if run >= longRun && !burst[run-1].Lost && spanOf(burst[:run]).arrival < gap*float64(run-1)/2 && typicalBatch(burst[run-1:]) == 1 {
		unslowed = max(unslowed, run)
	}
	ahead := float64(unslowed) * max(1-float64(tail.delivered()/tail.rate()), 0)
	if ahead < 1.5 {
		return 0
	}
	return units.Bytes(unslowed) * size
}

// bucketUnderNoise cannot see single gaps. It returns the bytes that came out
// ahead of the tail's rate, beyond what noise explains.
func (s *session) bucketUnderNoise(burst train, tail span) units.Bytes {
	var ahead []float64
	var bytes float64
	base, rate := slices.Min(delays(burst)), float64(tail.delivered())/8e9
	for i, p := range burst {
		if dropped(p) {
			continue
		}
		if bytes += float64(p.Size); !p.Lost && i >= len(burst)/2 {
			ahead = append(ahead, bytes-rate*(float64(p.Arrived-burst[0].Sent)-base))
		}
	}
	if saved := slices.Max(ahead); saved > 2*rate*float64(s.noise) {
		return units.Bytes(saved / max(1-float64(tail.delivered()/tail.rate()), 0.5))
	}
	return 0
}
