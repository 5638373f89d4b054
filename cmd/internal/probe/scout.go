package probe

import (
	"errors"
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
	// longestBurst is enough to empty the bucket of any usual shaper.
	longestBurst = 20 * time.Millisecond
)

var (
	errNoArrivals = errors.New("too few probes arrived to measure anything; does the path drop large UDP packets? Try a lower --mtu")
	errNoBudget   = errors.New("the budget ran out before anything was measured; raise --max-bytes or --max-time")
)

// outline is what scouting found.
type outline struct {
	// span is the second half of the last burst.
	span
	delivered units.Rate
	congested bool
	// cutShort means that the budget ended the bursts before they could tell.
	cutShort bool
	// bucket is how much of the burst a shaper or policer passed unslowed, or zero.
	bucket units.Bytes
}

func (s *session) scout() error {
	o := &s.outline
	bytes, rate, failure := firstBurst*s.sizeFor(0), flatOut, errNoBudget
	for silent := 0; silent < 6; {
		size := s.sizeFor(bytes)
		count := min(int(bytes/size), maxRound)
		trains, err := s.send(0, new(plan).add(count, size, rate, 0))
		if err != nil {
			return err
		}
		if len(trains) == 0 {
			break
		}
		burst := trains[0]
		// By its second half, a shaper may have run out of tokens.
		tail, ok := envelope(burst[len(burst)/2:])
		if !ok {
			// A policer or a tiny buffer took nearly all: slow down.
			silent, failure = silent+1, errNoArrivals
			rate = min(rate, spanOf(burst).rate(), 10*units.Gbps) / 8
			continue
		}
		wasSlowed := o.send > 0 && o.overload(0) > clearOverload
		o.span, o.delivered = tail, tail.delivered()
		s.guess = o.delivered
		slowed, overload := time.Duration(tail.arrival-tail.send), tail.overload(0)
		o.congested = overload > 2*flatSlope && slowed > clearDelay ||
			overload > clearOverload && (wasSlowed && slowed > clearDelay/3 || tail.dropped > 5*float64(size))
		if o.congested {
			o.bucket = bucketOf(burst, tail)
			return nil
		}
		if tail.send > float64(longestBurst)/3 || count == maxRound {
			return nil
		}
		growth := 12.0
		if overload > clearOverload && slowed > clearDelay/20 {
			// Nearly there: go no further than needed, so as to overflow no buffer.
			growth, rate = max(2, min(1.5*float64(clearDelay)/float64(slowed), growth)), 3*o.delivered
		}
		next := min(units.Bytes(growth*float64(bytes)), o.delivered.BytesIn(2*longestBurst), s.bytesLeft()*2/3, o.delivered.BytesIn(s.timeLeft()/2))
		if next < bytes*3/2 {
			o.cutShort = tail.send < float64(longestBurst)/20
			o.congested = overload > 2*clearOverload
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

// bucketOf returns the size of a burst's unslowed start, if that got well ahead
// of the rate at which its tail came out. A plain link slows even the second probe.
func bucketOf(burst train, tail span) units.Bytes {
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
