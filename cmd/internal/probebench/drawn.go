package main

import (
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/units"
)

type dice struct{ *rand.Rand }

// scale draws evenly on a logarithmic scale.
func (d dice) scale(low, high float64) float64 { return low * math.Pow(high/low, d.Float64()) }

func (d dice) millis(low, high float64) time.Duration { return time.Duration(d.scale(low, high) * 1e6) }

// faults are the ways in which a drawn path can be rough.
var faults = []func(dice, *trial, *link.Hop){
	func(d dice, t *trial, h *link.Hop) {
		h.Jitter, h.JitterHold = d.millis(0.1, 8), d.millis(1, 15)
		t.back.Jitter = h.Jitter
	},
	func(d dice, t *trial, h *link.Hop) { h.Slot = d.millis(0.3, 8); t.back.Slot = h.Slot },
	func(d dice, _ *trial, h *link.Hop) { h.Loss = d.scale(1e-4, 0.03) },
	func(d dice, _ *trial, h *link.Hop) { h.Loss, h.LossRun = d.scale(1e-3, 0.02), d.scale(2, 40) },
	func(d dice, t *trial, _ *link.Hop) { t.back.Loss = d.scale(0.01, 0.2) },
	func(_ dice, _ *trial, h *link.Hop) { h.CoDel = 5 * ms },
	func(d dice, t *trial, _ *link.Hop) {
		t.reorder = link.Config{Reorder: d.scale(0.005, 0.1), Duplicate: 0.01, ReorderBy: d.millis(1, 10)}
	},
	func(d dice, _ *trial, h *link.Hop) {
		h.Reroutes = []link.Reroute{{At: d.millis(100, 1000), By: d.millis(2, 40) - min(h.Delay, 10*ms)}}
	},
	func(d dice, _ *trial, h *link.Hop) {
		if h.Policer.Rate == 0 && h.Burst == 0 {
			h.Policer = link.Policer{Rate: h.Rate, Burst: max(h.Rate.BytesIn(d.millis(5, 100)), 15*units.KB)}
			h.Rate *= units.Rate(d.scale(2, 30))
		}
	},
	func(d dice, _ *trial, h *link.Hop) { h.Burst = max(h.Rate.BytesIn(d.millis(0.5, 20)), 3*units.KB) },
	func(d dice, t *trial, _ *link.Hop) {
		t.client = sim.Host{Stall: d.millis(0.3, 5), StallEvery: d.millis(30, 300), LateStamps: true}
		t.server = t.client
	},
	func(d dice, t *trial, _ *link.Hop) {
		change := sim.ClockChange{At: d.millis(10, 500), By: sim.Shift(d.millis(1, 100)) * sim.Shift(1-2*d.IntN(2))}
		host := []*sim.Host{&t.client, &t.server}[d.IntN(2)]
		host.Clock, host.Drift = []sim.ClockChange{change}, 1000*d.Float64()-500
	},
}

// draw returns a path with some faults, and cross traffic of a pattern.
func draw(seed uint64, pattern link.Pattern) trial {
	d := dice{rand.New(rand.NewPCG(seed, 0))}
	rate, rtt := units.Rate(d.scale(10e6, 1e9)), d.millis(4, 120)
	path := across(link.Hop{Rate: rate, Delay: rtt / 2, Buffer: max(rate.BytesIn(d.millis(4, 100)), 30*units.KB)})
	path.hops[0].Cross = link.Cross{Pattern: pattern, Rate: rate * units.Rate(0.05+0.55*d.Float64())}
	if pattern == link.None {
		path.hops[0].Cross.Rate = 0
	}
	for range 1 + d.IntN(3) {
		// Jitter and slots are the commonest, so they are drawn twice as often.
		faults[d.IntN(len(faults)+2)%len(faults)](d, &path, &path.hops[0])
	}
	return path
}

// heldOut is the first seed of the stored table. Tune with -seed, so that its paths stay unseen.
const heldOut = 1 << 40

func drawnTable() error {
	runs := 200 * *scale
	header("The auto method on paths drawn at random", fmt.Sprintf(`The real transport in virtual time, on %d paths for each row: 10 Mb/s to 1 Gb/s, an RTT of 4 to 120 ms, a buffer of 4 to 100 ms, MTU 1500.
Each has one to three of: jitter, slots, loss, runs of loss, lost ACKs, CoDel, reordering, a route change, a policer, a shaper, stalls, a clock step.
The method was tuned on other draws, never on these.
%s`, runs, misleadingMeans), roughColumns...)
	for i, pattern := range []link.Pattern{link.None, link.CBR, link.Smooth, link.Bursty} {
		name := fmt.Sprintf("5–60%% %s cross traffic", pattern)
		if pattern == link.None {
			name = "No cross traffic"
		}
		if !wanted(name) {
			continue
		}
		var t tally
		for run := range runs {
			seed := heldOut + *firstSeed + uint64(i<<16+run)
			if err := t.measure(draw(seed, pattern), seed); err != nil {
				return fmt.Errorf("path %d: %w", seed, err)
			}
		}
		t.roughRow(name)
	}
	return nil
}
