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
	// clearLoss is more than a working path loses at random.
	clearLoss = 0.25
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
	// bucket is how many bytes the path passes at once before it slows them.
	bucket units.Bytes
	// shaped means that the start of the burst was not slowed at all.
	shaped bool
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
		o.span, o.delivered = tail, tail.delivered()
		s.guess = o.delivered
		slowed := tail.arrival - tail.send
		o.congested = slowed > float64(clearDelay) && tail.overload(0) > 2*flatSlope || tail.dropped > 6*float64(size) && tail.loss() > clearLoss
		if o.congested {
			o.bucket = bucketOf(burst, tail)
			first := spanOf(burst[:2])
			o.shaped = !burst[0].Lost && !burst[1].Lost && first.arrival < max(1.5*first.send, o.delivered.Nanos(size)/5)
			return nil
		}
		if tail.send > float64(longestBurst)/3 || count == maxRound {
			return nil
		}
		// Twice what came out is enough to be slowed, and overflows no buffer at once.
		growth := 12.0
		if slowed > 0.2*tail.send && slowed > float64(clearDelay)/20 {
			growth, rate = min(growth, max(2, 5*float64(clearDelay)/tail.arrival)), 3*o.delivered
		}
		next := min(units.Bytes(growth*float64(bytes)), o.delivered.BytesIn(2*longestBurst), s.bytesLeft()*2/3, o.delivered.BytesIn(s.timeLeft()/2))
		if next < bytes*3/2 {
			o.cutShort = tail.send < float64(longestBurst)/20
			o.congested = tail.overload(0) > 10*flatSlope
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

// bucketOf returns how far a burst got ahead of the rate at which its tail came out.
func bucketOf(burst train, tail span) (bucket units.Bytes) {
	var passed units.Bytes
	var start units.Time
	var leads []float64
	for _, p := range burst {
		if dropped(p) {
			continue
		}
		if p.Lost {
			passed += p.Size
			continue
		}
		if len(leads) == 0 {
			start = p.Arrived
		}
		leads = append(leads, float64(passed-tail.delivered().BytesIn(p.Arrived.Sub(start))))
		passed += p.Size
	}
	return max(0, units.Bytes(median(leads[len(leads)/2:])))
}
