package main

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/probe"
	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/stats"
	"github.com/byteclock/byteclock/internal/units"
)

func capacityTable() error {
	const narrow = 300 * units.Mbps
	runs := 40 * *scale
	header("Capacity and the narrow hop on simulated paths", fmt.Sprintf(`The link model, %d seeds for each path. The narrow link is 300 Mb/s, and each link has bursty cross traffic of its own.`, runs),
		"Links, Mb/s", "Load on the narrow link", "On the others", "Within 1%", "Within 3%", "Right hop", "Misses not flagged as doubtful", "Median s")
	three, seven := []units.Rate{1000, 300, 1000}, []units.Rate{500, 500, 400, 600, 300, 800, 600}
	for _, c := range []struct {
		rates        []units.Rate
		load, others float64
	}{
		{three, 0.5, 0.5}, {three, 0.7, 0.7}, {three, 0.9, 0.3}, {three, 0.9, 0.9},
		{seven, 0.2, 0.2}, {seven, 0.5, 0.5}, {seven, 0.9, 0.2}, {seven, 0.7, 0.7}, {seven, 0.9, 0.9},
	} {
		name := fmt.Sprintf("%.0f | %.0f%% | %.0f%%", c.rates, 100*c.load, 100*c.others)
		if !wanted(name) {
			continue
		}
		var hops []link.Hop
		var narrowHop, within1, within3, located, silent int
		for i, rate := range c.rates {
			h := hop(rate*units.Mbps, c.others, link.Bursty, time.Millisecond)
			if h.Rate == narrow {
				h, narrowHop = hop(narrow, c.load, link.Bursty, time.Millisecond), i+1
			}
			h.Cross.Burst = 6 * units.KB
			hops = append(hops, h)
		}
		var seconds []float64
		for seed := range runs {
			path, err := probe.NewModelled(link.Config{Hops: hops, Seed: *firstSeed + uint64(seed)}, 1500, 10*units.Gbps)
			if err != nil {
				return err
			}
			r, err := probe.Measure(context.Background(), path, probe.Options{Locate: true})
			if err != nil {
				return err
			}
			miss := math.Abs(float64(r.Capacity/narrow) - 1)
			within1, within3, located = within1+count(miss <= 0.01), within3+count(miss <= 0.03), located+count(r.NarrowHop == narrowHop)
			silent += count(miss > 0.03 && !r.CapacityDoubtful)
			seconds = append(seconds, r.Elapsed.Seconds())
		}
		row(name, share(within1, runs), share(within3, runs), share(located, runs), fmt.Sprint(silent), fmt.Sprintf("%.1f", stats.Median(seconds)))
	}
	return nil
}
