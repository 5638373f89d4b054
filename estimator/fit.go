package estimator

import (
	"context"
	"fmt"
	"iter"
	"math"

	"github.com/byteclock/byteclock/estimator/internal/boost"
	"github.com/byteclock/byteclock/internal/units"
)

// Sample is a train with the true available bandwidth while it was under way.
type Sample struct {
	Train     []Probe
	Available units.Rate
}

const (
	// minSamples is the fewest trains on which trees can split at all.
	minSamples = 100
	// outOfRangeEvery thins out, for the second forest, the trains whose rates
	// missed the truth. They are guesses at best, and would blur the rest.
	outOfRangeEvery = 8
)

// The first forest's size is set by its 10 µs budget, the second's by the file's 500 kB.
var (
	singleOptions = boost.Options{Trees: 400, Shrinkage: 0.1, Tolerance: 0.05, Damping: 100}
	seriesOptions = boost.Options{Trees: 352, Shrinkage: 0.08, Tolerance: 0.04, Damping: 500}
)

// Fit makes a model from samples, given in series of up to MaxSeries that
// crossed one path in turn. It keeps no train, and skips those that say
// nothing. The same samples in the same order give the same model.
func Fit(ctx context.Context, samples iter.Seq[[]Sample]) (*Model, error) {
	var d describer
	var all []series
	var rows, targets []float32
	for group := range samples {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		var s series
		for _, sample := range group {
			if row, average, ok := d.describe(sample.Train); ok && plausible(sample.Available) {
				s, rows = append(s, d.reading(average)), append(rows, row...)
				targets = append(targets, float32(math.Log(float64(sample.Available/average))))
			}
		}
		all = append(all, s)
	}
	single, err := fitForest(ctx, rows, targets, singleOptions)
	if err != nil {
		return nil, err
	}
	longRows := make([]float32, 0, len(targets)*seriesFeatureCount)
	var corrections []float32
	for _, s := range all {
		if len(s) >= minSeries {
			extended := s.inContext(single, rows)
			for i, r := range s {
				if i%outOfRangeEvery == 0 || r.estimate(float64(targets[i])).Bound == Within {
					longRows = append(longRows, extended[i*seriesFeatureCount:(i+1)*seriesFeatureCount]...)
					corrections = append(corrections, targets[i]-float32(r.alone))
				}
			}
		}
		rows, targets = rows[len(s)*featureCount:], targets[len(s):]
	}
	series, err := fitForest(ctx, longRows, corrections, seriesOptions)
	if err != nil {
		return nil, err
	}
	return &Model{single, series}, nil
}

func fitForest(ctx context.Context, rows, targets []float32, o boost.Options) (*boost.Forest, error) {
	if len(targets) < minSamples {
		return nil, fmt.Errorf("%d usable trains are too few; a model needs at least %d", len(targets), minSamples)
	}
	return boost.Fit(ctx, rows, targets, o)
}
