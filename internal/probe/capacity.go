package probe

// Capacity comes from packet pairs (ppdd). The narrow hop comes from hidden
// packets (HIRE), both from chapter 8 of Ciaccia's thesis (2020): packets that
// expire after some hops hold two small markers apart only on the links that
// they cross, so the markers' spacing shows the least capacity of those links.

import (
	"time"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// A capacity is settled when this share of the least delayed pairs agrees on it.
	settled = 0.6
	// mostPairs is for the narrow link, and mostPerHop for each hop before it.
	mostPairs, mostPerHop = 2000, 600
	// sameCapacity is how far above the narrow link's a hop may read and still be it.
	sameCapacity = 1.06
	maxHops      = 40
	markerSize   = 128
	// shapedSpan is how many packets a pair spans behind a shaper, whose timer is far less exact than a wire.
	shapedSpan = 8
)

var (
	pairsAllowance  = allowance{bytes: 6 * units.MB, airtime: 20 * time.Millisecond, time: 3 * time.Second, roundTrips: 12, packets: 1000}
	locateAllowance = allowance{bytes: 24 * units.MB, airtime: 100 * time.Millisecond, time: 15 * time.Second, roundTrips: 120, packets: 4000}
)

// burstShape returns the probe size, how many probes spend a shaper's tokens
// before a pair begins, and how many gaps the pair spans.
func (s *session) burstShape() (size units.Bytes, lead, gaps int) {
	size = s.sizeFor(s.outline.delivered.BytesIn(shortestStream))
	var batches []float64
	for _, t := range s.result.Trains {
		if len(t) > 2*firstBurst {
			batches = append(batches, float64(typicalBatch(t[len(t)/2:])))
		}
	}
	batch := int(median(append(batches, 1)))
	switch {
	case batch > 1:
		// The pair must outlast many interrupts.
		gaps = min(32*batch, maxRound/8)
		return size, gaps, gaps
	case s.outline.shaped:
		return size, min(int(s.outline.bucket/size)+2, maxRound/8), shapedSpan
	}
	return size, 0, 1
}

// readPairs sends ever more copies of p until their capacity is settled.
func (s *session) readPairs(p *plan, most int, pairOf func(train) train) (capacity estimator.Estimate, support float64, err error) {
	var ppdd estimator.PPDD
	// Pairs take a third of what is free, and leave time for their own queue to go.
	spacing := max(2*s.period(p), 100*time.Microsecond)
	for sent := 0; sent < most && support < settled; {
		trains, err := s.send(spacing, repeat(p, min(max(sent, min(24, 400/len(p.probes)), 8), most-sent))...)
		if len(trains) == 0 {
			return capacity, support, err
		}
		sent += len(trains)
		for _, t := range trains {
			ppdd.Add(pairOf(t))
		}
		capacity, support, _ = ppdd.Capacity()
	}
	return capacity, support, nil
}

func (s *session) findCapacity() error {
	s.allowance = pairsAllowance
	if s.result.AtLeast {
		s.result.Capacity, s.result.CapacityAtLeast = s.result.Available, true
		return nil
	}
	size, lead, gaps := s.burstShape()
	burst := new(plan).add(max(2*max(lead, gaps)+min(lead, 1), 2), size, flatOut, 0)
	capacity, _, err := s.readPairs(burst, mostPairs, func(t train) train { return t })
	s.result.Capacity, s.result.CapacityAtLeast = capacity.Rate, capacity.Bound == estimator.AtLeast
	switch {
	case err != nil:
	case capacity.Rate == 0:
		s.notef("Too few pairs arrived within the budget to show the capacity.")
	case gaps > shapedSpan:
		s.notef("The receiver stamps packets in batches, so long bursts stood in for pairs; under load they read the capacity low.")
	}
	return err
}

func (s *session) findNarrowHop() error {
	s.allowance = locateAllowance
	r := &s.result
	if r.Capacity == 0 {
		return nil
	}
	if r.CapacityAtLeast {
		s.notef("No later link slowed the probes, so the sender's own host or link is the narrowest.")
		r.NarrowHop, r.Hops = 1, []Hop{{1, r.Capacity, true}}
		return nil
	}
	size, lead, gaps := s.burstShape()
	// A hidden packet goes before each marker, so that both wait alike at every hop.
	lead, gaps = max(lead, 1), max(gaps, 2)
	markers := func(t train) train {
		first, last := t[lead], t[len(t)-1]
		last.Size += units.Bytes(gaps) * size
		return train{first, last}
	}
	for hop := 1; hop <= maxHops; hop++ {
		p := new(plan).add(lead, size, flatOut, uint8(hop)).add(1, markerSize, flatOut, 0)
		p.add(gaps, size, flatOut, uint8(hop)).add(1, markerSize, flatOut, 0)
		capacity, _, err := s.readPairs(p, mostPerHop, markers)
		if err != nil {
			return err
		}
		if capacity.Rate == 0 {
			break
		}
		r.Hops = append(r.Hops, Hop{hop, capacity.Rate, capacity.Bound == estimator.AtLeast})
		if capacity.Rate < sameCapacity*r.Capacity {
			r.NarrowHop = hop
			return nil
		}
	}
	s.notef("The narrow link is not among the first %d hops, and the budget allowed no more.", len(r.Hops))
	return nil
}
