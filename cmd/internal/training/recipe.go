package training

import (
	"context"
	"iter"
	"math"
	"slices"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// BesideOwn is how many simulated trains keep a model general without drowning a user's own.
	BesideOwn = 60_000
	// ownWeight is how many times each of a user's trains counts.
	ownWeight   = 4
	checkTrains = 5000
)

// Recipe is what a model is made from.
type Recipe struct {
	Simulated int
	Seed      uint64

	fitted, heldBack [][]estimator.Sample
}

// Add takes a user's consecutive trains, and holds the last fifth back.
func (r *Recipe) Add(samples []estimator.Sample) {
	cut := len(samples) - len(samples)/5
	r.fitted = slices.AppendSeq(r.fitted, slices.Chunk(samples[:cut], estimator.MaxSeries))
	r.heldBack = slices.AppendSeq(r.heldBack, slices.Chunk(samples[cut:], estimator.MaxSeries))
}

// Fitted returns how many of the user's trains go into the model.
func (r *Recipe) Fitted() (count int) {
	for _, series := range r.fitted {
		count += len(series)
	}
	return count
}

// Fit makes the model.
func (r *Recipe) Fit(ctx context.Context) (*estimator.Model, error) {
	return estimator.Fit(ctx, func(yield func([]estimator.Sample) bool) {
		for _, source := range []iter.Seq[[]estimator.Sample]{Mixed(r.Simulated, r.Seed), slices.Values(slices.Repeat(r.fitted, ownWeight))} {
			for series := range source {
				if !yield(series) {
					return
				}
			}
		}
	})
}

// Scores are a model's results on trains that it was not fitted to.
type Scores struct {
	Simulated *Score `json:"simulated"`
	Own       *Score `json:"held_back"`
}

// Check scores a model or, given nil, the built-in one.
func (r *Recipe) Check(model *estimator.Model) Scores {
	read := estimator.NewLearned(model).EstimateSeries
	return Scores{Simulated: ScoreOf(Mixed(checkTrains, ^r.Seed), read), Own: ScoreOf(slices.Values(r.heldBack), read)}
}

// Score is in percent. A train is in range if the truth lies between its lowest and highest rate.
type Score struct {
	Trains      int     `json:"trains"`
	All         float64 `json:"within_10_percent"`
	InRange     float64 `json:"in_range_within_10_percent"`
	MedianError float64 `json:"in_range_median_error_percent"`
}

// ScoreOf scores a way to read trains. It returns nil if there are none.
func ScoreOf(samples iter.Seq[[]estimator.Sample], read func([][]estimator.Probe) []estimator.Estimate) *Score {
	var all, inRange []float64
	for series := range samples {
		trains := make([][]estimator.Probe, len(series))
		for i, sample := range series {
			trains[i] = sample.Train
		}
		for i, estimate := range read(trains) {
			miss := 100 * float64(estimate.Rate/series[i].Available-1)
			if all = append(all, miss); isInRange(series[i]) {
				inRange = append(inRange, miss)
			}
		}
	}
	if len(all) == 0 {
		return nil
	}
	score := &Score{Trains: len(all), All: within10(all), InRange: within10(inRange), MedianError: math.NaN()}
	if slices.Sort(inRange); len(inRange) > 0 {
		score.MedianError = inRange[len(inRange)/2]
	}
	return score
}

func isInRange(sample estimator.Sample) bool {
	var below, above bool
	for i := 1; i < len(sample.Train); i++ {
		before := sample.Train[i-1]
		rate := units.RateOf(before.Size, sample.Train[i].Sent.Sub(before.Sent))
		below, above = below || rate <= sample.Available, above || rate >= sample.Available
	}
	return below && above
}

func within10(misses []float64) (percent float64) {
	for _, miss := range misses {
		if math.Abs(miss) <= 10 {
			percent++
		}
	}
	return 100 * percent / float64(len(misses))
}
