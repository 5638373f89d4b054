package sabes

import (
	"encoding/json"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const full units.Bytes = 1538

// arrivals calls take for each packet of bursts that share a link with cross
// traffic. Stamps are late by an exponential jitter, and come in batches.
func arrivals(capacity units.Rate, jitter, batch float64, take func(units.Time)) {
	random, now := rand.New(rand.NewPCG(1, 1)), 0.0
	for range 400 {
		now += float64(random.IntN(17)) * capacity.Nanos(full)
		for range 12 {
			now += capacity.Nanos(full)
			take(units.Time(math.Ceil(now/batch)*batch + random.ExpFloat64()*jitter))
		}
	}
}

func TestMeterFindsCapacity(t *testing.T) {
	for _, c := range []struct {
		capacity      units.Rate
		jitter, batch float64
	}{{2 * units.Mbps, 1e5, 1}, {100 * units.Mbps, 1e4, 1}, {300 * units.Mbps, 5e3, 1e3}, {units.Gbps, 100, 1}, {2 * units.Gbps, 0, 1}} {
		var m Meter
		arrivals(c.capacity, c.jitter, c.batch, func(at units.Time) { m.Add(at, full) })
		if got := m.Capacity(); math.Abs(float64(got/c.capacity-1)) > 0.03 {
			t.Errorf("%+v gave %v", c, got)
		}
	}
}

func TestMeterGivesNothingForNoise(t *testing.T) {
	var m Meter
	random, now := rand.New(rand.NewPCG(1, 1)), units.Time(0)
	for range 100_000 {
		now += units.Time(random.ExpFloat64() * 1e6)
		m.Add(now, full)
	}
	if got := m.Capacity(); got != 0 {
		t.Errorf("random arrivals gave %v", got)
	}
}

func TestOpeningTakesAStrongModeOrTheFirstAboveTrains(t *testing.T) {
	for name, gaps := range map[string][]float64{"strong": {1, 1, 2}, "weak": {1, 1, 2.1, 2.1, 2.8, 2.8, 4, 4}} {
		var o opening
		for i := range openingAcks {
			o.add(full, time.Duration(gaps[i%len(gaps)]*(100*units.Mbps).Nanos(full)))
		}
		want := map[string]units.Rate{"strong": 100 * units.Mbps, "weak": 100 * units.Mbps / 2.1}[name]
		if got := o.capacity(); math.Abs(float64(got/want-1)) > 0.01 {
			t.Errorf("%s: %v, want %v", name, got, want)
		}
	}
}

func TestHeuristicWantsWidthAndSymmetry(t *testing.T) {
	for name, c := range map[string]struct {
		rates []float32
		ok    bool
	}{
		"wide":   {[]float32{0.2, 0.3, 0.5, 0.7, 0.8, 9}, true},
		"narrow": {[]float32{0.4, 0.45, 0.5, 0.55, 0.6}, false},
		"skewed": {[]float32{0.1, 0.1, 0.1, 0.9, 1}, false},
	} {
		var w window
		for _, rate := range c.rates {
			w = append(w, sample{rate, 1})
		}
		if mean, ok := builtIn().estimate(Plain, w); ok != c.ok || ok && math.Abs(mean-0.5) > 1e-6 {
			t.Errorf("%s: %v, %v", name, mean, ok)
		}
	}
}

func TestOneModelServesEverySpeedWithoutAllocating(t *testing.T) {
	for _, capacity := range []units.Rate{5 * units.Mbps, 400 * units.Mbps} {
		e, sum, count := New(KDE, nil), units.Rate(0), units.Rate(0)
		var now units.Time
		arrivals(capacity, 500, 1, func(at units.Time) {
			if available, ok := e.Ack(at, full, 30*time.Millisecond); ok {
				sum, count = sum+available, count+1
			}
			now = at
		})
		if share := float64(sum / count / capacity); !(math.Abs(share-0.6) < 0.06) {
			t.Errorf("at %v, %.2f is available, want 0.6", capacity, share)
		}
		if n := testing.AllocsPerRun(1, func() {
			for range 10_000 {
				now += 1e6
				e.Ack(now, 100, 0)
			}
		}); n != 0 {
			t.Errorf("%v allocations", n)
		}
	}
}

func TestTrainerLearnsBothNetworks(t *testing.T) {
	// Each flow's gaps cycle through the given rates, in Mb/s. The truth is their harmonic mean.
	flows := [][]units.Rate{{100, 50}, {100, 75, 50, 100, 50}, {100, 10, 60, 100, 10}, {100, 100, 100, 50}}
	run := func(e *Estimator, rates []units.Rate) (last units.Rate, ok bool) {
		now := units.Time(0)
		for i := range 1000 {
			now = now.Add((rates[i%len(rates)] * units.Mbps).TimeFor(full))
			if estimate, closed := e.Ack(now, full, 20*time.Millisecond); closed {
				last, ok = estimate, true
			}
		}
		return last, ok
	}
	truths := []units.Rate{66.7e6, 68.2e6, 21.1e6, 80e6}
	var trainer Trainer
	for i, rates := range flows {
		run(trainer.Flow(10, func(_, _ units.Time) units.Rate { return truths[i] }), rates)
	}
	model, err := trainer.Fit(1)
	if err != nil {
		t.Fatal(err)
	}
	for i, rates := range flows {
		if got, _ := run(New(KDE, model), rates); math.Abs(float64(got-truths[i])) > 5e6 {
			t.Errorf("flow %d: %v, want %v", i, got, truths[i])
		}
	}
	_, plain := run(New(Plain, model), flows[2])
	_, misleading := run(New(NN, model), flows[2])
	if _, sound := run(New(NN, model), flows[1]); !plain || misleading || !sound {
		t.Errorf("a misleading flow passed the heuristic: %v, and the classifier: %v; a sound one: %v", plain, misleading, sound)
	}
}

func TestGradientMatchesDifferences(t *testing.T) {
	n, gradient, in := append(network{}, builtIn().regressor...), make(network, weightCount), window{{0.3, 1}, {1, 1}}.density()
	var a activity
	before := n.forward(in, &a)
	n.backward(&a, 1, gradient)
	for i := range n {
		n[i] += 1e-7
		if slope := (n.output(in) - before) / 1e-7; math.Abs(slope-gradient[i]) > 1e-4 {
			t.Fatalf("weight %d: slope %v, gradient %v", i, slope, gradient[i])
		}
		n[i] -= 1e-7
	}
}

func TestModelFileIsChecked(t *testing.T) {
	good, _ := json.Marshal(builtIn())
	for want, file := range map[string]string{
		"not a SABES model": `{"trees":[]}`,
		"version 2":         strings.Replace(string(good), `"version":1`, `"version":2`, 1),
		"damaged":           strings.Replace(string(good), `[`, `[1,`, 1),
	} {
		if err := json.Unmarshal([]byte(file), new(Model)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
