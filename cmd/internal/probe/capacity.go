package probe

// Capacity comes from packet pairs, which the estimator package reads by ppdd.

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/stats"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// A capacity is settled when this share of the least delayed pairs agrees on it, and in doubt without a majority.
	settled, doubtful = 0.7, 0.5
	mostPairs         = 1500
	// longSpan is how many gaps a pair spans where one is too noisy.
	longSpan = 12
)

var pairsAllowance = allowance{bytes: 8 * units.MB, airtime: 100 * time.Millisecond, time: 3 * time.Second, roundTrips: 24, packets: 1000}

// pairShape is how many probes spend a shaper's tokens before a pair begins,
// and how many gaps the pair spans.
type pairShape struct{ lead, gaps int }

// reading is a capacity, with the share of the least delayed pairs that agree on it.
type reading struct {
	estimator.Estimate
	support float64
}

func (s *session) pairSize() units.Bytes {
	return s.sizeFor(s.outline.delivered.BytesIn(shortestStream))
}

// addBurst appends probes back to back. Before a shaper their sizes rise, which
// keeps the sender's kernel from batching them: Linux's tbf would then charge
// them less than their wire size.
func (s *session) addBurst(p *plan, count int, size units.Bytes, ttl uint8) *plan {
	if s.outline.bucket == 0 {
		return p.add(count, size, flatOut, ttl)
	}
	for left := count - 1; left >= 0; left-- {
		p.add(1, size-units.Bytes(left%64), flatOut, ttl)
	}
	return p
}

// readPairs sends ever more copies of p, until two rounds agree on their
// capacity or enough says that no more is needed.
func (s *session) readPairs(p *plan, most int, pairOf func(train) train, enough func(reading) bool) (r reading, err error) {
	var ppdd estimator.PPDD
	// Pairs take a third of what is free, which leaves time for their own queue to go.
	spacing := max(2*s.period(p), 100*time.Microsecond)
	for sent := 0; sent < most; {
		trains, err := s.send(spacing, repeat(p, min(max(sent, min(24, 200/len(p.probes)), 8), most-sent))...)
		if len(trains) == 0 {
			return r, err
		}
		sent += len(trains)
		for _, t := range trains {
			ppdd.Add(pairOf(t))
		}
		before := r.Rate
		r.Estimate, r.support, _ = ppdd.Capacity()
		if r.Rate > 0 && (enough(r) || r.support >= settled && math.Abs(float64(before/r.Rate)-1) < 0.01) {
			break
		}
	}
	return r, nil
}

func (s *session) findCapacity() error {
	result := &s.result
	if result.AtLeast {
		result.Capacity, result.CapacityAtLeast = result.Available, true
		return nil
	}
	if batch := s.receiverBatch(); batch > 1 {
		return s.capacityFromBursts(batch)
	}
	size := s.pairSize()
	// Single gaps dodge cross traffic best, and long spans the noise of timers and stamps.
	lead := min(int(s.outline.bucket*3/2/size)+3, maxRound/8)
	shapes := []pairShape{{0, 1}, {lead, longSpan}}
	// Cross traffic can make noise that passes for a bucket, so only one that was plainly seen rules single gaps out.
	if s.outline.bucket > 0 && float64(s.noise) <= s.outline.delivered.Nanos(size) {
		shapes = shapes[1:]
	}
	var best reading
	for _, shape := range shapes {
		// A pair went through on a shaper's tokens if a slower link did not slow it, or if it had no lead and came out far too fast.
		slipped := func(r reading) bool {
			return r.Bound == estimator.AtLeast && r.Rate > 4*s.outline.delivered ||
				shape.lead == 0 && s.outline.bucket > 0 && r.Rate > 3*s.outline.delivered
		}
		// ppdd takes the second half of what it is given for the pair.
		given := 2*shape.gaps + min(shape.lead, 1)
		burst := s.addBurst(new(plan), given+max(shape.lead-shape.gaps, 0), size, 0)
		r, err := s.readPairs(burst, mostPairs/shape.gaps, func(t train) train { return t[len(t)-given:] }, slipped)
		if err != nil {
			return err
		}
		if r.support > best.support && !slipped(r) {
			best, s.pairShape = r, shape
		}
		if best.support >= settled {
			break
		}
	}
	result.Capacity, result.CapacityAtLeast = best.Rate, best.Bound == estimator.AtLeast
	if best.Rate == 0 {
		s.notef("Too few pairs arrived within the budget to show the capacity.")
	} else if best.support < doubtful {
		result.CapacityDoubtful = true
		s.notef("The capacity is in doubt: few pairs agree on it, as when several links are heavily loaded.")
	}
	return nil
}

// receiverBatch returns how many probes the receiver usually stamps together.
func (s *session) receiverBatch() int {
	batches := []float64{1}
	for _, t := range s.result.Trains {
		if len(t) > 2*firstBurst {
			batches = append(batches, float64(typicalBatch(t[len(t)/2:])))
		}
	}
	return int(math.Ceil(stats.Median(batches)))
}

// capacityFromBursts serves a receiver whose batches hide the gap of a pair.
// It solves the response of long bursts for the capacity.
func (s *session) capacityFromBursts(batch int) error {
	const bursts = 16
	gaps := min(max(12*batch, 64), maxRound/4)
	s.pairShape = pairShape{int(s.outline.bucket/s.pairSize()) + 1, gaps}
	p := new(plan).add(s.pairShape.lead+gaps, s.pairSize(), 2*s.outline.delivered, 0)
	trains, err := s.send(2*s.period(p), repeat(p, bursts)...)
	var capacities []float64
	for _, t := range trains {
		if span, ok := envelope(t[s.pairShape.lead:], s.noise); ok && span.overload(0) > flatSlope {
			capacities = append(capacities, max(float64(span.rate()-s.result.Available)/span.overload(0), float64(span.delivered())))
		}
	}
	if len(capacities) == 0 {
		s.notef("Too few bursts arrived within the budget to show the capacity.")
		return err
	}
	s.result.Capacity = units.Rate(stats.Median(capacities))
	s.notef("The receiver stamps packets in batches, so long bursts stood in for pairs, and capacities are good to about a tenth.")
	return err
}
