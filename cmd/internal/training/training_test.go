package training

import (
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/pacer"
)

func TestTheSeedFixesTheTrains(t *testing.T) {
	first, again, other := slices.Collect(Mixed(150, 7)), slices.Collect(Mixed(150, 7)), slices.Collect(Mixed(150, 8))
	if !reflect.DeepEqual(first, again) || reflect.DeepEqual(first, other) {
		t.Error("one seed must give the same trains, and another different ones")
	}
}

// This fails if the features change and the model is not made again.
func TestBuiltInModelReadsBurstyPaths(t *testing.T) {
	for coalesce, want := range map[time.Duration]float64{0: 95, 120 * time.Microsecond: 85} {
		hop := link.Hop{Rate: 10 * units.Gbps, Cross: link.Cross{Pattern: link.Bursty, Rate: 2.5 * units.Gbps}}
		path := link.Config{Hops: []link.Hop{hop}, Receiver: link.Receiver{Coalesce: coalesce, Spacing: 500}, Seed: 3}
		samples := Scenario{Path: path, Size: 9038, Shape: pacer.DefaultTrain(), Aim: 0.15}.Trains(12 * estimator.MaxSeries)
		if score := ScoreOf(slices.Chunk(samples, estimator.MaxSeries), estimator.NewLearned(nil).EstimateSeries); score.InRange < want {
			t.Errorf("with %v of coalescing: %+v, want %v%% in range", coalesce, score, want)
		}
	}
}

func TestBuiltInModelReadsRoughPaths(t *testing.T) {
	for want, hop := range map[float64]link.Hop{93: {Slot: time.Millisecond}, 78: {Jitter: time.Millisecond / 2}} {
		hop.Rate, hop.Cross = 100*units.Mbps, link.Cross{Pattern: link.Smooth, Rate: 20 * units.Mbps}
		path := link.Config{Hops: []link.Hop{hop}, Seed: 3}
		samples := Scenario{Path: path, Size: 1538, Shape: pacer.DefaultTrain(), Aim: 0.15}.Trains(48 * estimator.MaxSeries)
		if score := ScoreOf(slices.Chunk(samples, estimator.MaxSeries), estimator.NewLearned(nil).EstimateSeries); score.InRange < want {
			t.Errorf("with %v slots and %v of jitter: %+v, want %v%% in range", hop.Slot, hop.Jitter, score, want)
		}
	}
}

func BenchmarkLearned(b *testing.B) {
	var trains [][]estimator.Probe
	for _, sample := range slices.Concat(slices.Collect(Mixed(4000, 9))...) {
		if len(sample.Train) == pacer.DefaultTrain().Len() {
			trains = append(trains, sample.Train)
		}
	}
	learned := estimator.NewLearned(nil)
	for i := 0; b.Loop(); i++ {
		learned.Estimate(trains[i%len(trains)])
	}
}
