package main

import (
	"fmt"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/units"
)

const ms = time.Millisecond

var roughColumns = []string{"Path", "Within 10%", "Truth inside the interval", "Called reliable", "Misleading", "Median half-width, %", "Longest, s", "Median MB sent"}

const misleadingMeans = "Misleading means called reliable, more than 10% off, and with the truth outside the interval."

func (t *tally) roughRow(name string) {
	runs := len(t.errors)
	row(name, t.within(10), share(t.covered, runs), share(t.reliable, runs), fmt.Sprint(t.misleading), t.medianWidth(), t.longest(), t.medianMegabytes())
}

// across returns a path of one hop. Its jitter and slots hold both ways.
func across(h link.Hop) trial {
	return trial{mtu: 1500, hops: []link.Hop{h}, back: link.Hop{Rate: h.Rate, Delay: h.Delay, Jitter: h.Jitter, Slot: h.Slot}}
}

func roughTable() error {
	runs := 20 * *scale
	header("The auto method on rough paths", fmt.Sprintf(`The real transport in virtual time, %d seeds for each path: 100 Mb/s, MTU 1500, an RTT of 30 ms and a 375 kB buffer unless it says otherwise.
%s`, runs, misleadingMeans), roughColumns...)
	for _, c := range []struct {
		name    string
		roughen func(*trial, *link.Hop)
	}{
		{"Smooth", func(*trial, *link.Hop) {}},
		{"200 µs of jitter", func(_ *trial, h *link.Hop) { h.Jitter = ms / 5 }},
		{"1 ms of jitter", func(_ *trial, h *link.Hop) { h.Jitter = ms }},
		{"5 ms of jitter", func(_ *trial, h *link.Hop) { h.Jitter = 5 * ms }},
		{"4 ms slots", func(_ *trial, h *link.Hop) { h.Slot = 4 * ms }},
		{"4 ms slots, 40% smooth cross traffic", func(_ *trial, h *link.Hop) {
			h.Slot, h.Cross = 4*ms, link.Cross{Pattern: link.Smooth, Rate: 40 * units.Mbps}
		}},
		{"2% reordered by up to 6 ms", func(t *trial, _ *link.Hop) { t.reorder = link.Config{Reorder: 0.02, ReorderBy: 6 * ms} }},
		{"A route 15 ms longer after 0.25 s", func(_ *trial, h *link.Hop) { h.Reroutes = []link.Reroute{{At: 250 * ms, By: 15 * ms}} }},
		{"1% loss in runs of 20", func(_ *trial, h *link.Hop) { h.Loss, h.LossRun = 0.01, 20 }},
		{"10% of ACKs lost", func(t *trial, _ *link.Hop) { t.back.Loss = 0.1 }},
		{"CoDel", func(_ *trial, h *link.Hop) { h.CoDel = 5 * ms }},
		{"1G, policed to 50M with a 250 kB bucket", func(_ *trial, h *link.Hop) {
			h.Rate, h.Policer = units.Gbps, link.Policer{Rate: 50 * units.Mbps, Burst: 250 * units.KB}
		}},
		{"Policed to 20M with a 250 kB bucket", func(_ *trial, h *link.Hop) {
			h.Policer = link.Policer{Rate: 20 * units.Mbps, Burst: 250 * units.KB}
		}},
		{"400M, policed to 40M with a 2 MB bucket", func(_ *trial, h *link.Hop) {
			h.Rate, h.Policer = 400*units.Mbps, link.Policer{Rate: 40 * units.Mbps, Burst: 2 * units.MB}
		}},
		{"Both hosts stall for 3 ms in every 50", func(t *trial, _ *link.Hop) {
			t.client = sim.Host{Stall: 3 * ms, StallEvery: 50 * ms, LateStamps: true}
			t.server = t.client
		}},
		{"The receiver's clock steps by 1 s", func(t *trial, _ *link.Hop) {
			t.server.Clock = []sim.ClockChange{{At: 100 * ms, By: sim.Shift(time.Second)}}
		}},
		{"The receiver's clock slews by 8%", func(t *trial, _ *link.Hop) { t.server.Drift = 8e4 }},
	} {
		if !wanted(c.name) {
			continue
		}
		path := across(link.Hop{Rate: 100 * units.Mbps, Delay: 15 * ms, Buffer: 375 * units.KB})
		c.roughen(&path, &path.hops[0])
		path.back.Jitter, path.back.Slot = path.hops[0].Jitter, path.hops[0].Slot
		var t tally
		for seed := range uint64(runs) {
			if err := t.measure(path, *firstSeed+seed); err != nil {
				return fmt.Errorf("%s: %w", c.name, err)
			}
		}
		t.roughRow(c.name)
	}
	return nil
}
