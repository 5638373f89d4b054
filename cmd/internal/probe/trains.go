package probe

import (
	"math"

	"gonum.org/v1/gonum/stat"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/stats"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/pacer"
)

// chirp spans a factor of 22 with pathChirp's spread of 1.2.
var chirp = pacer.Train{Steps: 18, PerStep: 1, Ratio: 1.2}

// followTrains sends RAPID's multi-rate trains.
func (s *session) followTrains(m method) (Bandwidth, error) {
	return s.follow(m, pacer.DefaultTrain(), 1)
}

// followChirps sends chirps whose middle rate is near the guess.
func (s *session) followChirps(m method) (Bandwidth, error) { return s.follow(m, chirp, 0.65) }

// follow centres each round's trains on what the last round found, and
// averages the estimates from when they stop moving.
func (s *session) follow(m method, shape pacer.Train, aim units.Rate) (Bandwidth, error) {
	const fewest = 12
	reader := m.estimator(s.Options)
	var rates []float64
	for len(rates) < fewest || marginOf(rates) > tight*stat.Mean(rates, nil) {
		p, size := new(plan), s.sizeFor(s.guess.BytesIn(shortestStream))
		for _, rate := range shape.Rates(nil, aim*s.guess) {
			p.add(shape.PerStep, size, rate, 0)
		}
		spacing := max(2*s.period(p), shortestStream)
		trains, err := s.send(spacing, repeat(p, s.perRound(spacing))...)
		if err != nil {
			return Bandwidth{}, err
		}
		if len(trains) == 0 {
			break
		}
		s.quietFrom = s.quietFrom.Add(s.period(p))
		if fresh := readAll(reader, trains); len(fresh) > 0 {
			if moved := stats.Median(fresh) / float64(s.guess); len(rates) < fewest && (moved < 0.85 || moved > 1.15) {
				rates = rates[:0]
			}
			rates = append(rates, fresh...)
			s.guess = units.Rate(stats.Median(rates))
		}
	}
	if len(rates) == 0 {
		return Bandwidth{}, errNoBudget
	}
	mean, margin := units.Rate(stat.Mean(rates, nil)), units.Rate(marginOf(rates))
	return Bandwidth{Available: mean, Low: max(mean-margin, 0), High: mean + margin, Reliable: !s.isNoisy()}, nil
}

func repeat(p *plan, count int) []*plan {
	plans := make([]*plan, count)
	for i := range plans {
		plans[i] = p
	}
	return plans
}

func readAll(reader estimator.Estimator, trains []train) (rates []float64) {
	for _, t := range trains {
		if estimate, ok := reader.Estimate(t); ok {
			rates = append(rates, float64(estimate.Rate))
		}
	}
	return rates
}

// marginOf covers the scatter of the estimates, but not a method's own bias.
func marginOf(rates []float64) float64 {
	if len(rates) < 2 {
		return rates[0]
	}
	return studentT(len(rates)-1) * stat.StdDev(rates, nil) / math.Sqrt(float64(len(rates)))
}
