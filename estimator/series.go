package estimator

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/stat"

	"github.com/byteclock/byteclock/estimator/internal/boost"
)

// MaxSeries is the most trains that the model is taught to read together.
const MaxSeries = 64

const (
	minSeries          = 4
	seriesFeatureCount = featureCount + 23
)

// series holds consecutive trains over one path.
type series []reading

func (s series) column(of func(reading) float64) []float64 {
	values := make([]float64, len(s))
	for i, r := range s {
		values[i] = of(r)
	}
	return values
}

func quantile(q float64, values []float64) float64 {
	return stat.Quantile(q, stat.Empirical, slices.Sorted(slices.Values(values)), nil)
}

// line fits y to x by least squares. The slope shrinks to zero if x hardly varies.
func line(x, y []float64) (at func(x float64) float64, slope float64) {
	const leastVariance = 0.02 * 0.02
	meanX, varianceX := stat.MeanVariance(x, nil)
	meanY := stat.Mean(y, nil)
	slope = stat.Covariance(x, y, nil) / (varianceX + leastVariance)
	return func(x float64) float64 { return meanY + slope*(x-meanX) }, slope
}

// inContext notes the single forest's answer for each train, whose features are
// in rows, and returns those rows extended by what the whole series shows.
func (s series) inContext(single *boost.Forest, rows []float32) []float32 {
	for i := range s {
		s[i].alone = single.Predict(rows[i*featureCount:])
	}
	if len(s) < minSeries {
		return nil
	}
	// Rates are logarithms here, so differences are ratios.
	rates := s.column(func(r reading) float64 { return math.Log(float64(r.average)) })
	answers := s.column(func(r reading) float64 { return math.Log(float64(r.average)) + r.alone })
	capacities := s.column(func(r reading) float64 { return math.Log(float64(r.average) * r.capacity) })
	// Only the faster trains queue enough to show the capacity.
	usual, capacity := quantile(0.5, answers), quantile(0.9, capacities)
	// The truth does not depend on the rate tried, so a slope here is the first forest's doubt.
	expected, doubt := line(rates, answers)
	growthAt, growthSlope := line(rates, s.column(func(r reading) float64 { return r.growth }))
	surprises := make([]float64, len(s))
	for i := range s {
		surprises[i] = answers[i] - expected(rates[i])
	}
	scatter := stat.StdDev(surprises, nil)
	shared := []float64{
		float64(len(s)), doubt, scatter, quantile(0.75, answers) - quantile(0.25, answers),
		stat.StdDev(rates, nil), usual - stat.Mean(rates, nil), capacity - usual,
		stat.Covariance(surprises[1:], surprises[:len(s)-1], nil) / (scatter*scatter + tiny),
		growthSlope, growthAt(usual),
		stat.Mean(s.column(func(r reading) float64 { return r.idle }), nil),
		quantile(0.5, s.column(func(r reading) float64 { return r.noise })),
	}
	d := describer{row: make([]float32, 0, len(s)*seriesFeatureCount)}
	for i, r := range s {
		d.row = append(d.row, rows[i*featureCount:(i+1)*featureCount]...)
		d.add(shared...)
		nearby := stat.Mean(answers[max(i-2, 0):min(i+3, len(s))], nil)
		d.add(r.alone, usual-answers[i], usual-rates[i], expected(usual)-expected(rates[i]), surprises[i], nearby-answers[i])
		d.add(capacity-rates[i], capacity-answers[i], r.growth-growthAt(rates[i]), (usual-answers[i])/(scatter+tiny))
		d.add(math.Log(max(1-math.Exp(capacity-rates[i])*(r.stretch-1), tiny)) - r.alone) // the gap model
	}
	return d.row
}
