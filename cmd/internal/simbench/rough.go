package main

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/stats"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	drawnPaths = 100
	// firstDrawn is past the seeds on which rapid's constants were fitted.
	firstDrawn = 1000
)

// drawnPath returns a random path at MTU 1500, with one or two kinds of trouble.
func drawnPath(seed uint64) sim.Scenario {
	random := rand.New(rand.NewPCG(seed, 0))
	between := func(low, high float64) float64 { return low * math.Pow(high/low, random.Float64()) }
	millis := func(low, high float64) time.Duration { return time.Duration(between(low, high) * float64(ms)) }
	s := sim.Scenario{Seed: seed, MTU: 1500, RTT: millis(5, 150)}
	s.Rate = units.Rate(between(10, 300)) * units.Mbps
	s.Buffer = max(units.Bytes(float64(s.Rate.BytesIn(s.RTT))*between(0.15, 4)), 30*units.KB)
	troubles := []func(){
		func() { s.Jitter = millis(0.2, 8); s.ReverseJitter = s.Jitter },
		func() { s.Slot = millis(0.5, 8); s.ReverseSlot = s.Slot },
		func() { s.Loss = between(1e-4, 0.03) },
		func() { s.Loss, s.LossRun = between(1e-3, 0.03), between(2, 40) },
		func() { s.CoDel = 5 * ms },
		func() { s.Reroutes = []sim.Reroute{{At: millis(1000, 6000), By: sim.Shift(millis(2, 40))}} },
		func() { s.Reorder, s.ReorderBy = between(0.002, 0.05), millis(1, 8) },
		func() {
			s.PolicerRate, s.PolicerBurst = s.Rate, max(s.Rate.BytesIn(millis(5, 100)), 15*units.KB)
			s.Rate *= units.Rate(between(2, 20))
		},
	}
	for _, i := range random.Perm(len(troubles))[:1+random.IntN(2)] {
		troubles[i]()
	}
	return s
}

func drawnTable() {
	var goodput, queue, drops, bbrQueue, bbrDrops []float64
	for seed := range uint64(drawnPaths) {
		s := drawnPath(firstDrawn + seed)
		ours := run(s)
		s.Flows = flows("bbr")
		theirs := run(s)
		goodput = append(goodput, float64(ours.Flows[0].Goodput/theirs.Flows[0].Goodput))
		queue, bbrQueue = append(queue, 1e3*ours.QueueDelayP95.Seconds()), append(bbrQueue, 1e3*theirs.QueueDelayP95.Seconds())
		drops, bbrDrops = append(drops, 100*ours.QueueDrops), append(bbrDrops, 100*theirs.QueueDrops)
	}
	heading("Randomly drawn paths", fmt.Sprintf("%d paths at MTU 1500, 10 s each: 10–300 Mb/s, RTT 5–150 ms, a buffer of 0.15–4 BDP, and one or two of\n"+
		"jitter, slots, loss, runs of loss, CoDel, a longer route, reordering and a policer. None was used for fitting.", drawnPaths),
		"", "Median", "Tenth worst", "Worst")
	figures := func(name string, values []float64, lowIsBad bool) {
		median := stats.MedianInPlace(values)
		if !lowIsBad {
			slices.Reverse(values)
		}
		row(name, fmt.Sprintf("%.2f", median), fmt.Sprintf("%.2f", values[9]), fmt.Sprintf("%.2f", values[0]))
	}
	figures("rapid's goodput, times bbr's", goodput, true)
	figures("rapid's queue delay, 95th percentile, ms", queue, false)
	figures("bbr's", bbrQueue, false)
	figures("rapid's drops at the queue, %", drops, false)
	figures("bbr's", bbrDrops, false)
}

func crowdTable() {
	heading("Crowds", "rapid flows that start 100 ms apart on 100 Mb/s, at MTU 1500 with a buffer of one BDP, for 20 s.",
		"Flows", "Jain's index, last 10 s", "Goodput, % of the link", "Dropped, start-up included")
	for _, count := range []int{4, 10, 30} {
		const rate = 100 * units.Mbps
		s := sim.Scenario{Hop: sim.Hop{Rate: rate, Buffer: rate.BytesIn(rtt)}, MTU: 1500, Time: 20 * time.Second, Interval: 10 * time.Second}
		for i := range count {
			s.Flows = append(s.Flows, sim.Flow{Start: time.Duration(i) * 100 * ms})
		}
		figures := overSeeds(s, func(r sim.Result) []float64 {
			return []float64{r.Intervals[1].Fairness(), 100 * float64(total(r.Intervals[1]).Goodput/rate), 100 * r.QueueDrops}
		})
		row(count, spread("%.2f", figures[0]), spread("%.1f", figures[1]), spread("%.2f%%", figures[2]))
	}
}
