package probe

// The binary searches of the single-rate methods: Pathload's fleets, which IMR
// shares, and PRC-MT's. The papers are named in the estimator package.

import (
	"math"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// resolution is the width, as a share of the rate, at which a search ends.
	resolution = 0.02
	// A fleet is fleetStreams streams of fleetProbes, and decides when a share of them agrees.
	fleetStreams, fleetProbes, fleetMajority = 12, 100, 0.7
	// A stream that loses more than this was too fast, whatever its delays say.
	fleetLoss = 0.1
	// PRC-MT tunes its streams between these lengths; with BASS, a fixed one serves.
	shortestRatioStream, longestRatioStream, despikedRatioStream = 60, 3000, 64
)

// bracket is the state of a search. Rates in the grey region got no clear verdict.
type bracket struct{ low, greyLow, greyHigh, high units.Rate }

// next returns the rate to try, or zero when the search is over.
func (b *bracket) next() units.Rate {
	wide := func(from, to units.Rate) bool { return to-from > resolution*b.high }
	switch {
	case b.greyHigh == 0 && wide(b.low, b.high):
		return (b.low + b.high) / 2
	case b.greyHigh != 0 && wide(b.greyHigh, b.high):
		return (b.greyHigh + b.high) / 2
	case b.greyHigh != 0 && wide(b.low, b.greyLow):
		return (b.low + b.greyLow) / 2
	}
	return 0
}

func (b *bracket) note(rate units.Rate, verdict estimator.Bound) {
	switch {
	case verdict == estimator.AtLeast:
		b.low = rate
	case verdict == estimator.AtMost:
		b.high = rate
	case b.greyHigh == 0:
		b.greyLow, b.greyHigh = rate, rate
	default:
		b.greyLow, b.greyHigh = min(b.greyLow, rate), max(b.greyHigh, rate)
	}
	if b.greyHigh < b.low || b.greyLow > b.high {
		b.greyLow, b.greyHigh = 0, 0
	}
}

// verdictFunc judges one rate. It reports false when the budget is spent.
type verdictFunc func(units.Rate) (verdict estimator.Bound, ok bool, err error)

func (s *session) search(judge verdictFunc) (Bandwidth, error) {
	// The tight link cannot have more free than it delivered, give or take a burst.
	b := bracket{high: s.outline.delivered * 1.1}
	floor := b.high / 200
	for rate := b.next(); rate > floor; rate = b.next() {
		s.guess = max(b.low, rate/2)
		verdict, ok, err := judge(rate)
		if err != nil {
			return Bandwidth{}, err
		}
		if !ok {
			s.notef("The budget ended the search early; raise --max-bytes or --max-time for a tighter interval.")
			break
		}
		b.note(rate, verdict)
	}
	s.guess = (b.low + b.high) / 2
	return Bandwidth{Available: s.guess, Low: b.low, High: b.high, Reliable: !s.isNoisy()}, nil
}

func (s *session) streams(count, probes int, rate units.Rate) ([]train, error) {
	p := new(plan).add(probes, s.sizeFor(rate.BytesIn(shortestStream)), rate, 0)
	return s.send(0, repeat(p, count)...)
}

func (s *session) searchFleets(m method) (Bandwidth, error) {
	test := m.estimator(s.Options).(*estimator.SingleRate)
	return s.search(func(rate units.Rate) (estimator.Bound, bool, error) {
		votes := map[estimator.Bound]float64{}
		for sent := 0; sent < fleetStreams; {
			fleet, err := s.streams(min(s.perRound(rate.TimeFor(fleetProbes*standardSize)), fleetStreams-sent), fleetProbes, rate)
			if len(fleet) == 0 {
				return 0, false, err
			}
			sent += len(fleet)
			for _, stream := range fleet {
				if verdict, ok := test.Judge(stream); !ok || spanOf(stream).loss() > fleetLoss {
					votes[estimator.AtMost]++
				} else {
					votes[verdict.Bound]++
				}
			}
			// The rest of the fleet could not change the verdict.
			for _, verdict := range []estimator.Bound{estimator.AtLeast, estimator.AtMost} {
				if votes[verdict] > fleetMajority*fleetStreams {
					return verdict, true, nil
				}
			}
		}
		return estimator.Within, true, nil
	})
}

func (s *session) searchRatio(m method) (Bandwidth, error) {
	test := m.estimator(s.Options).(*estimator.SingleRate)
	length, err := despikedRatioStream, error(nil)
	if !s.Despike {
		if length, err = s.tuneLength(); err != nil {
			return Bandwidth{}, err
		}
	}
	return s.search(func(rate units.Rate) (estimator.Bound, bool, error) {
		streams, err := s.streams(1, length, rate)
		if len(streams) == 0 {
			return 0, false, err
		}
		if verdict, ok := test.Judge(streams[0]); ok && spanOf(streams[0]).loss() <= fleetLoss {
			return verdict.Bound, true, nil
		}
		return estimator.AtMost, true, nil
	})
}

// tuneLength finds the shortest streams of which two, sent at the dispersion
// rate, come out alike. It leaves half of the budget to the search.
func (s *session) tuneLength() (int, error) {
	const alike = 0.02
	rate := s.outline.delivered
	affordable := min(s.bytesLeft(), rate.BytesIn(s.timeLeft())/2) / 16 / s.sizeFor(rate.BytesIn(shortestStream))
	short, long := shortestRatioStream, max(shortestRatioStream, min(longestRatioStream, int(affordable)))
	for long-short > shortestRatioStream {
		length := (short + long) / 2
		streams, err := s.streams(2, length, rate)
		if len(streams) < 2 {
			return long, err
		}
		first, ok := envelope(streams[0], s.noise)
		second, ok2 := envelope(streams[1], s.noise)
		if ok && ok2 && math.Abs(float64((first.delivered()-second.delivered())/rate)) < alike {
			long = length
		} else {
			short = length
		}
	}
	return long, nil
}
