package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/probe"
	"github.com/byteclock/byteclock/cmd/internal/training"
	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/pacer"
)

type reader = func([][]estimator.Probe) []estimator.Estimate

// ownAverage is the baseline: it looks at no arrival.
func ownAverage(trains [][]estimator.Probe) []estimator.Estimate {
	estimates := make([]estimator.Estimate, len(trains))
	for i, train := range trains {
		gaps := len(train) - 1
		estimates[i].Rate = units.RateOf(units.Bytes(gaps)*train[0].Size, train[gaps].Sent.Sub(train[0].Sent))
	}
	return estimates
}

func trainsTable() error {
	const microsecond = time.Microsecond
	model, err := probe.LoadModel(*modelPath)
	if err != nil {
		return err
	}
	bursty := func(rate units.Rate, load float64) link.Hop { return hop(rate, load, link.Bursty, 0) }
	slotted := hop(100*units.Mbps, 0.2, link.Smooth, 0)
	jittery := slotted
	slotted.Slot, jittery.Jitter = ms, ms/2
	sets := []struct {
		name     string
		size     units.Bytes
		coalesce time.Duration
		hops     []link.Hop
	}{
		{"10G, 25% load, exact", 9038, 0, []link.Hop{bursty(10*units.Gbps, 0.25)}},
		{"10G, 25%, 120 µs batches", 9038, 120 * microsecond, []link.Hop{bursty(10*units.Gbps, 0.25)}},
		{"40G, 25%, 30 µs batches", 9038, 30 * microsecond, []link.Hop{bursty(40*units.Gbps, 0.25)}},
		{"10G, 50%, exact", 9038, 0, []link.Hop{bursty(10*units.Gbps, 0.5)}},
		{"25G, 40% smooth, 20 µs batches", 9038, 20 * microsecond, []link.Hop{hop(25*units.Gbps, 0.4, link.Smooth, 0)}},
		{"1G, two hops, 30% smooth, MTU 1500", 1538, 0, []link.Hop{hop(units.Gbps, 0.15, link.Smooth, 0), hop(units.Gbps, 0.3, link.Smooth, 0)}},
		{"10G, 55%, 120 µs batches", 9038, 120 * microsecond, []link.Hop{bursty(10*units.Gbps, 0.55)}},
		{"100M, 20% smooth, 1 ms slots, MTU 1500", 1538, 0, []link.Hop{slotted}},
		{"100M, 20% smooth, 0.5 ms of jitter, MTU 1500", 1538, 0, []link.Hop{jittery}},
	}
	count := 48 * estimator.MaxSeries * *scale
	columns := []string{"Method"}
	var samples [][]estimator.Sample
	for i, set := range sets {
		path := link.Config{Hops: set.hops, Receiver: coalescing(set.coalesce), Seed: *firstSeed + uint64(i)}
		samples = append(samples, training.Scenario{Path: path, Size: set.size, Shape: pacer.DefaultTrain(), Aim: 0.15}.Trains(count))
		columns = append(columns, set.name)
	}
	header("Every method on the same trains", fmt.Sprintf(`Simulated: %d trains of 4 rates × 16 probes for each path, with bursty cross traffic unless it says smooth.
Each cell is the percentage of in-range trains (whose rates span the truth) within 10%% of it, and in brackets their median error.
The single-rate methods judge each rate as a stream of 16, far shorter than they are meant for. The model was fitted on other runs of this simulator.`,
		count), append(columns, "µs a train")...)
	score := func(name string, read reader) {
		if !wanted(name) {
			return
		}
		cells, start := []string{name}, time.Now()
		for _, set := range samples {
			s := training.ScoreOf(slices.Chunk(set, estimator.MaxSeries), read)
			cells = append(cells, fmt.Sprintf("%.0f (%+.1f)", s.InRange, s.MedianError))
		}
		row(append(cells, fmt.Sprintf("%.1f", time.Since(start).Seconds()*1e6/float64(count*len(sets))))...)
	}
	score("No estimator: the train's average rate", ownAverage)
	for _, method := range probe.Methods() {
		score("`"+method+"`", probe.Options{Method: method, Model: model}.Reader())
		if despiked := (probe.Options{Method: method, Despike: true}); despiked.Validate() == nil {
			score("`"+method+" --bass`", despiked.Reader())
		}
	}
	return nil
}
