package probe

// The hidden inter-packet red-shift effect (HIRE), from chapter 8 of Ciaccia's
// thesis (2020). Packets that expire after some hops hold two small markers
// apart only on the links that they cross, so the markers' spacing shows the
// least capacity of those links. The narrow hop is the first at which that is
// the path's own.

import (
	"time"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// sameCapacity is how far from the narrow link's a hop may read and still be it.
	sameCapacity = 1.07
	mostPerHop   = 1200
	maxHops      = 40
	markerSize   = 128
)

var locateAllowance = allowance{bytes: 32 * units.MB, airtime: 200 * time.Millisecond, time: 15 * time.Second, roundTrips: 160, packets: 4000}

func (s *session) findNarrowHop() error {
	result := &s.result
	if result.Capacity == 0 {
		return nil
	}
	if result.CapacityAtLeast {
		s.notef("No later link slowed the probes, so the sender's own host or link is the narrowest.")
		result.NarrowHop, result.Hops = 1, []Hop{{1, result.Capacity, true}}
		return nil
	}
	for hop := 1; hop <= maxHops; hop++ {
		r, err := s.readHop(hop)
		if err != nil {
			return err
		}
		if r.Rate == 0 {
			break
		}
		result.Hops = append(result.Hops, Hop{hop, r.Rate, r.Bound == estimator.AtLeast})
		if r.Rate < result.Capacity/sameCapacity {
			s.notef("The narrow hop is in doubt: cross traffic made hop %d read below the path's capacity.", hop)
		}
		if r.Rate < result.Capacity*sameCapacity {
			result.NarrowHop = hop
			return nil
		}
	}
	s.notef("The narrow link was not found among the first %d hops, where the search ended.", len(result.Hops))
	return nil
}

// readHop measures the least capacity up to a hop.
func (s *session) readHop(hop int) (reading, error) {
	// A hidden packet goes before each marker, so that both wait alike at every hop.
	size, lead, gaps := s.pairSize(), max(s.pairShape.lead, 1), s.pairShape.gaps
	p := s.addBurst(new(plan), lead, size, uint8(hop)).add(1, markerSize, flatOut, 0)
	before := p.bytes
	s.addBurst(p, gaps, size, uint8(hop)).add(1, markerSize, flatOut, 0)
	between := p.bytes - before
	if gaps > 1 {
		p.add(1, size, flatOut, uint8(hop)) // software forwards a packet sooner when nothing follows it
	}
	markers := func(t train) train {
		first, last := t[lead], t[lead+gaps+1]
		last.Size = between
		return train{first, last}
	}
	// Links that are far faster than the narrow one need no exact figure.
	farFaster := func(r reading) bool { return r.Rate > 5*s.result.Capacity }
	return s.readPairs(p, max(mostPerHop/(lead+gaps), 16), markers, farFaster)
}
