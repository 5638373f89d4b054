package estimator_test

import (
	"testing"
	"time"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
)

func TestBASSFindsTheOnsetAtAnySpeed(t *testing.T) {
	var bass estimator.BASS
	for _, capacity := range []units.Rate{10 * units.Mbps, units.Gbps, 100 * units.Gbps} {
		for _, c := range []struct {
			lowest, want units.Rate // shares of the capacity, of which 0.6 is free
			bound        estimator.Bound
		}{
			{0.5, 0.6, estimator.Within},
			{0.3, 0.456, estimator.AtLeast},
			{0.7, 0.636, estimator.AtMost},
		} {
			got, ok := bass.Estimate(throughFluid(risingRates(c.lowest*capacity, 1.15, 4, 16), capacity, 0.6*capacity))
			if !ok || got.Bound != c.bound || relativeError(got.Rate, c.want*capacity) > 0.04 {
				t.Errorf("from %v: got %v, want %v %v", c.lowest*capacity, got, c.bound, c.want*capacity)
			}
		}
	}
}

func TestBASSUndoesCoalescing(t *testing.T) {
	var bass estimator.BASS
	train := coalesce(throughFluid(risingRates(5*units.Gbps, 1, 1, 64), 10*units.Gbps, 8*units.Gbps), 120*time.Microsecond)
	gaps, skipped := bass.Smooth(train)
	if len(gaps) < 40 || skipped == 0 || skipped+len(gaps) >= 63 {
		t.Fatalf("%d gaps remain; want only the cut events dropped", len(gaps))
	}
	for i, gap := range gaps {
		if ratio := gap.Receive / gap.Send; ratio < 0.85 || ratio > 1.15 {
			t.Errorf("gap %d is still %.2f times its send gap", i, ratio)
		}
	}
}

func TestBASSBridgesLostProbes(t *testing.T) {
	train := throughFluid(risingRates(5*units.Gbps, 1.15, 4, 16), 10*units.Gbps, 6*units.Gbps)
	for _, i := range []int{0, 9, 10, 30, 47, 63} {
		train[i].Arrived, train[i].Lost = 0, true
	}
	got, ok := new(estimator.BASS).Estimate(train)
	if !ok || relativeError(got.Rate, 6*units.Gbps) > 0.05 {
		t.Errorf("got %v, want 6 Gb/s", got)
	}
}
