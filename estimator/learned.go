// The learned estimator: gradient-boosted trees from the shape of a train's
// delays to its available bandwidth, after chapter 6 of Yin's dissertation (2017).

package estimator

import (
	"math"

	"github.com/byteclock/byteclock/internal/units"
)

// farStretch is a receive time, over the send time, that only a far too fast train reaches.
const farStretch = 3

// Learned is the Estimator that asks a Model. It takes trains of any shape, and
// extrapolates when the available bandwidth is outside their range.
type Learned struct {
	model *Model
	describer
}

// NewLearned returns an estimator that uses model or, if that is nil, the built-in one.
func NewLearned(model *Model) *Learned {
	if model == nil {
		model = builtinModel()
	}
	return &Learned{model: model}
}

// Estimate returns the available bandwidth between a train's first and last probe.
func (l *Learned) Estimate(train []Probe) (Estimate, bool) {
	row, average, ok := l.describe(train)
	if !ok {
		return Estimate{}, false
	}
	estimate := l.reading(average).estimate(l.model.single.Predict(row))
	return estimate, estimate.Rate > 0
}

// EstimateSeries estimates up to MaxSeries trains that crossed one path in
// turn. Each still gets its own estimate, but a better one than alone, because
// the others show the path's capacity, usual load and noise. A train that says
// nothing gets the zero Estimate. Unlike Estimate, it allocates.
func (l *Learned) EstimateSeries(trains [][]Probe) []Estimate {
	var s series
	var rows []float32
	var places []int
	for i, train := range trains {
		if row, average, ok := l.describe(train); ok {
			s, rows, places = append(s, l.reading(average)), append(rows, row...), append(places, i)
		}
	}
	rows = s.inContext(l.model.single, rows)
	estimates := make([]Estimate, len(trains))
	for i, r := range s {
		if len(s) >= minSeries {
			r.alone += l.model.series.Predict(rows[i*seriesFeatureCount:])
		}
		estimates[places[i]] = r.estimate(r.alone)
	}
	return estimates
}

// reading is what is kept of a train once it has been described.
type reading struct {
	average         units.Rate
	lowest, highest float64
	traits
	// alone is the first forest's answer: the logarithm of available over average.
	alone float64
}

func (d *describer) reading(average units.Rate) reading {
	return reading{average: average, lowest: d.lowest, highest: d.highest, traits: d.traits}
}

func (r reading) estimate(logRatio float64) Estimate {
	ratio := math.Exp(logRatio)
	if r.stretch > farStretch {
		// The trees know no train this far off, but no more is free than was delivered.
		ratio = min(ratio, 1/r.stretch)
	}
	estimate := Estimate{Rate: r.average * units.Rate(ratio)}
	switch {
	case !plausible(estimate.Rate):
		return Estimate{}
	case ratio > r.highest:
		estimate.Bound = AtLeast
	case ratio < r.lowest:
		estimate.Bound = AtMost
	}
	return estimate
}
