package estimator_test

import (
	"bytes"
	"context"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
)

func everyEstimator() map[string]estimator.Estimator {
	return map[string]estimator.Estimator{
		"bass": new(estimator.BASS), "chirp": new(estimator.Chirp), "learned": estimator.NewLearned(nil),
		"pathload":    &estimator.SingleRate{Test: estimator.Pathload},
		"imr-avg":     &estimator.SingleRate{Test: estimator.IMRAverage, Despike: true},
		"imr-wavelet": &estimator.SingleRate{Test: estimator.IMRWavelet},
		"prcmt":       &estimator.SingleRate{Test: estimator.PRCMT, Despike: true},
	}
}

func typicalTrain() []estimator.Probe {
	return throughFluid(risingRates(6*units.Gbps, 1.15, 4, 16), 10*units.Gbps, 7.2*units.Gbps)
}

func TestEveryEstimatorReadsAFluidQueueWithoutAllocating(t *testing.T) {
	train := typicalTrain()
	for name, e := range everyEstimator() {
		if got, ok := e.Estimate(train); !ok || got.Bound != estimator.Within || relativeError(got.Rate, 7.2*units.Gbps) > 0.11 {
			t.Errorf("%s: got %v, want 7.2 Gb/s", name, got)
		}
		if n := testing.AllocsPerRun(10, func() { e.Estimate(train) }); n != 0 {
			t.Errorf("%s allocates %v times a train", name, n)
		}
	}
}

func TestNoStampsBreakAnEstimator(t *testing.T) {
	estimators := everyEstimator()
	instant := rapid.OneOf(rapid.Int64Range(0, 50), rapid.Int64Range(-1<<62, 1<<62))
	probe := rapid.Custom(func(t *rapid.T) estimator.Probe {
		return estimator.Probe{
			Sent: units.Time(instant.Draw(t, "sent")), Arrived: units.Time(instant.Draw(t, "arrived")),
			Size: units.Bytes(rapid.IntRange(0, 9038).Draw(t, "size")), Lost: rapid.IntRange(0, 5).Draw(t, "lost") == 0,
		}
	})
	rapid.Check(t, func(t *rapid.T) {
		trains := rapid.SliceOfN(rapid.SliceOfN(probe, 0, 40), 8, 12).Draw(t, "trains")
		var ppdd estimator.PPDD
		for _, train := range trains {
			ppdd.Add(train)
			for name, e := range estimators {
				if got, ok := e.Estimate(train); ok != (got.Rate > 0) {
					t.Fatalf("%s: %v, %v", name, got, ok)
				}
			}
		}
		ppdd.Capacity()
		if got := estimator.NewLearned(nil).EstimateSeries(trains); len(got) != len(trains) {
			t.Fatalf("%d estimates for %d trains", len(got), len(trains))
		}
	})
}

func TestLearnedIsFreeOfScale(t *testing.T) {
	learned := estimator.NewLearned(nil)
	fast, _ := learned.Estimate(typicalTrain())
	train := typicalTrain()
	for i := range train {
		train[i].Sent, train[i].Arrived = 1024*train[i].Sent, 1024*train[i].Arrived
	}
	if slow, _ := learned.Estimate(train); relativeError(1024*slow.Rate, fast.Rate) > 1e-6 {
		t.Errorf("%v on a path 1024 times slower than %v", slow, fast)
	}
}

func TestSingleRateTestsTellFastFromSlow(t *testing.T) {
	for test := range estimator.PRCMT + 1 {
		for rate, want := range map[units.Rate]estimator.Bound{6 * units.Gbps: estimator.AtLeast, 9 * units.Gbps: estimator.AtMost} {
			stream := throughFluid(risingRates(rate, 1, 1, 320), 10*units.Gbps, 7*units.Gbps)
			judge := estimator.SingleRate{Test: test}
			if got, _ := judge.Judge(stream); got.Bound != want {
				t.Errorf("test %d at %v: %v, want %v", test, rate, got.Bound, want)
			}
		}
	}
}

func TestBASSLetsAShortStreamThroughCoalescing(t *testing.T) {
	stream := coalesce(throughFluid(risingRates(8*units.Gbps, 1, 1, 64), 10*units.Gbps, 7*units.Gbps), 150*time.Microsecond)
	raw, _ := (&estimator.SingleRate{Test: estimator.Pathload}).Judge(stream)
	despiked, _ := (&estimator.SingleRate{Test: estimator.Pathload, Despike: true}).Judge(stream)
	if raw.Bound == estimator.AtMost || despiked.Bound != estimator.AtMost {
		t.Errorf("without BASS %v, with it %v; only the second should see the queue", raw.Bound, despiked.Bound)
	}
}

func fluidSamples() (samples []estimator.Sample) {
	for i := range 256 {
		available := units.Rate(5+float64(i*37%256)/100) * units.Gbps
		samples = append(samples, estimator.Sample{Train: throughFluid(risingRates(2.5*units.Gbps, 1.5, 4, 4), 10*units.Gbps, available), Available: available / 2})
	}
	return samples
}

func TestFitLearnsItsLabelsAndSurvivesStorage(t *testing.T) {
	samples := fluidSamples()
	fitted, err := estimator.Fit(context.Background(), slices.Chunk(samples, estimator.MaxSeries))
	if err != nil {
		t.Fatal(err)
	}
	stored, err := fitted.MarshalBinary()
	var model estimator.Model
	if err != nil || model.UnmarshalBinary(stored) != nil {
		t.Fatal("the model does not load", err)
	}
	// The labels are half the truth, so only the fit can explain the answers.
	for _, sample := range samples[:20] {
		if got, _ := estimator.NewLearned(&model).Estimate(sample.Train); relativeError(got.Rate, sample.Available) > 0.05 {
			t.Errorf("got %v, want %v", got.Rate, sample.Available)
		}
	}
}

func TestDamagedModelsAreRefused(t *testing.T) {
	good, err := os.ReadFile("learned.model")
	if err != nil || len(good) > 500_000 {
		t.Fatalf("the built-in model has %d bytes: %v", len(good), err)
	}
	changed := func(at int) []byte {
		stored := bytes.Clone(good)
		stored[at]++
		return stored
	}
	for _, c := range []struct {
		stored []byte
		want   string
	}{
		{nil, "not a model"}, {good[:len(good)/2], "cut short"}, {changed(len(good) / 2), "damaged"},
		{changed(bytes.IndexByte(good, '\n') + 1), "format version 2"},
	} {
		if err := new(estimator.Model).UnmarshalBinary(c.stored); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}
