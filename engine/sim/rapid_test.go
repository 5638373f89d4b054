package sim_test

// The controllers' targets, on links slow enough to simulate in an instant.

import (
	"testing"
	"time"

	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/stats"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	ms   = time.Millisecond
	gbps = units.Gbps
	mbps = units.Mbps
)

func run(t *testing.T, s sim.Scenario) sim.Result {
	t.Helper()
	result, err := sim.Run(t.Context(), s, nil)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func share(p sim.Period, flow int) float64 { return float64(p.Flows[flow].Goodput / p.Available) }

// typical is the median of five draws. Flows that share a link are chaotic, so one run proves little.
func typical(measure func(draw int) float64) float64 {
	return stats.MedianInPlace([]float64{measure(0), measure(1), measure(2), measure(3), measure(4)})
}

func atLeast(t *testing.T, what string, got, want float64) {
	t.Helper()
	if got < want {
		t.Errorf("%s is %.4f, want at least %g", what, got, want)
	}
}

func atMost(t *testing.T, what string, got, want float64) {
	t.Helper()
	if got > want {
		t.Errorf("%s is %.4f, want at most %g", what, got, want)
	}
}

func TestRapidAlone(t *testing.T) {
	for name, c := range map[string]struct {
		sim.Scenario
		share, loss float64
	}{
		"clean":         {sim.Scenario{Hop: sim.Hop{Rate: gbps, Buffer: 400 * units.KB}}, 0.96, 0.0001},
		"lossy":         {sim.Scenario{Hop: sim.Hop{Rate: gbps, Buffer: 400 * units.KB, Loss: 0.01}}, 0.93, 0.013},
		"very lossy":    {sim.Scenario{Hop: sim.Hop{Rate: gbps, Loss: 0.05}}, 0.8, 0.06},
		"lost ACKs":     {sim.Scenario{Hop: sim.Hop{Rate: gbps, ReverseLoss: 0.05}}, 0.93, 0.0001},
		"bursty":        {sim.Scenario{Hop: sim.Hop{Rate: gbps, Cross: "bursty"}, Coalesce: 120 * time.Microsecond}, 0.85, 0.0001},
		"jittery":       {sim.Scenario{Hop: sim.Hop{Rate: 100 * mbps}, MTU: 1500, StampJitter: ms}, 0.85, 0.0001},
		"policed":       {sim.Scenario{Hop: sim.Hop{PolicerRate: gbps, PolicerBurst: 200 * units.KB}}, 0.9, 0.02},
		"shaped":        {sim.Scenario{Hop: sim.Hop{Rate: gbps, ShaperBurst: units.MB}}, 0.9, 0.02},
		"tiny buffer":   {sim.Scenario{Hop: sim.Hop{Rate: gbps, Buffer: 30 * units.KB}}, 0.85, 0.01},
		"slow, short":   {sim.Scenario{Hop: sim.Hop{Rate: 10 * mbps}, RTT: ms / 10, Time: 30 * time.Second}, 0.85, 0.001},
		"long":          {sim.Scenario{Hop: sim.Hop{Rate: 100 * mbps}, RTT: 600 * ms, Time: 60 * time.Second}, 0.85, 0.001},
		"own link":      {sim.Scenario{Hop: sim.Hop{Rate: gbps}, Flows: []sim.Flow{{LinkRate: gbps}}}, 0.96, 0},
		"background":    {sim.Scenario{Hop: sim.Hop{Rate: gbps}, Flows: []sim.Flow{{Share: "background"}}}, 0.85, 0},
		"busy way back": {sim.Scenario{Hop: sim.Hop{Rate: gbps, Buffer: 4 * units.MB}, Flows: []sim.Flow{{}, {CC: "cubic", Reverse: true}}}, 0.85, 0.001},
	} {
		t.Run(name, func(t *testing.T) {
			if c.Time == 0 {
				c.Time = 5 * time.Second
			}
			result := run(t, c.Scenario)
			atLeast(t, "the share of the available bandwidth", share(result.Period, 0), c.share)
			atMost(t, "the loss ratio", result.Flows[0].LossRatio(), c.loss)
		})
	}
}

func TestRapidLeavesADeepBufferEmpty(t *testing.T) {
	result := run(t, sim.Scenario{Hop: sim.Hop{Rate: gbps, Buffer: gbps.BytesIn(30 * ms)}, Time: 5 * time.Second})
	atMost(t, "the queue delay in ms", 1000*result.QueueDelayP95.Seconds(), 1)
}

func TestRapidKeepsToItsCap(t *testing.T) {
	result := run(t, sim.Scenario{Flows: []sim.Flow{{MaxRate: 200 * mbps}}, Time: 2 * time.Second, Interval: time.Second})
	got := float64(result.Intervals[1].Flows[0].Wire / (200 * mbps))
	atLeast(t, "the share of the cap", got, 0.98)
	atMost(t, "the share of the cap", got, 1.001)
}

func TestRapidFollowsSteps(t *testing.T) {
	result := run(t, sim.Scenario{
		Hop:  sim.Hop{Rate: gbps, Steps: []sim.Step{{At: time.Second, Rate: 3 * gbps}, {At: 2 * time.Second, Rate: gbps}}},
		Time: 3 * time.Second, Interval: 50 * ms,
	})
	for _, p := range result.Intervals {
		if p.From < 300*ms || p.From%time.Second < 150*ms {
			continue
		}
		if f := p.Flows[0]; f.Wire < 0.88*p.Available || f.Lost > 0 {
			t.Errorf("at %v: %v of %v, with %d lost", p.From, f.Wire, p.Available, f.Lost)
		}
	}
}

func TestRapidFillsALinkThatHasSlowedFourfold(t *testing.T) {
	result := run(t, sim.Scenario{
		Hop: sim.Hop{Rate: 10 * gbps, Steps: []sim.Step{{At: time.Second, Rate: 2.5 * gbps}}},
		RTT: 5 * ms, Time: 1200 * ms, Interval: 50 * ms,
	})
	atLeast(t, "the rate 50 ms after the fall", float64(result.Intervals[21].Flows[0].Wire/gbps), 2.25)
}

func TestRapidFlowsShareEqually(t *testing.T) {
	for _, c := range []struct {
		flows []sim.Flow
		jain  float64
	}{
		{[]sim.Flow{{}, {Start: time.Second}, {Start: 2 * time.Second}}, 0.95},
		{[]sim.Flow{{RTT: 10 * ms}, {RTT: 30 * ms}, {RTT: 100 * ms}}, 0.9},
	} {
		last := run(t, sim.Scenario{Hop: sim.Hop{Rate: gbps, Buffer: 4 * units.MB}, Flows: c.flows, Interval: 5 * time.Second}).Intervals[1]
		atLeast(t, "Jain's index", last.Fairness(), c.jain)
		atLeast(t, "the total share", share(last, 0)+share(last, 1)+share(last, 2), 0.9)
		atMost(t, "the queue delay in ms", 1000*last.QueueDelayP95.Seconds(), 5)
	}
}

func TestRapidAgainstCubic(t *testing.T) {
	const rate = 500 * mbps
	for _, bdps := range []float64{0.1, 0.5, 2} {
		s := sim.Scenario{Hop: sim.Hop{Rate: rate, Buffer: units.Bytes(bdps * float64(rate.BytesIn(30*ms)))}, Time: 15 * time.Second}
		s.Flows = []sim.Flow{{CC: "cubic"}}
		alone := share(run(t, s).Period, 0)
		s.Flows = []sim.Flow{{CC: "cubic"}, {}}
		fair := run(t, s).Period
		s.Flows[1].Share = "background"
		background := run(t, s).Period
		if min(share(fair, 0), share(fair, 1)) < 0.3 || share(background, 0) < 0.9*alone {
			t.Errorf("%g BDP: cubic has %.2f alone, %.2f beside a background flow, and %.2f against %.2f",
				bdps, alone, share(background, 0), share(fair, 0), share(fair, 1))
		}
	}
}

func TestBaselinesFillACleanLink(t *testing.T) {
	for _, cc := range []string{"rapid-paper", "bbr", "cubic", "blast", "bic", "reno", "scalable", "fast"} {
		result := run(t, sim.Scenario{Hop: sim.Hop{Rate: 200 * mbps, Buffer: units.MB}, Flows: []sim.Flow{{CC: cc}}})
		atLeast(t, cc+"'s share", share(result.Period, 0), 0.75)
	}
}

func TestBlastIgnoresRandomLoss(t *testing.T) {
	for cc, want := range map[string][2]float64{"blast": {0.85, 1}, "bic": {0, 0.3}, "rapid-paper": {0, 0.3}} {
		result := run(t, sim.Scenario{Hop: sim.Hop{Rate: 500 * mbps, Loss: 0.01}, Flows: []sim.Flow{{CC: cc}}, Time: 5 * time.Second})
		atLeast(t, cc+"'s share", share(result.Period, 0), want[0])
		atMost(t, cc+"'s share", share(result.Period, 0), want[1])
	}
}

func TestHyStartAvoidsTheLossBurst(t *testing.T) {
	s := sim.Scenario{Hop: sim.Hop{Rate: gbps, Buffer: gbps.BytesIn(30 * ms)}, Time: time.Second, Flows: []sim.Flow{{CC: "cubic"}}}
	with := run(t, s).Flows[0].Lost
	s.Flows[0].CC = "reno"
	if without := run(t, s).Flows[0].Lost; with > 0 || without < 100 {
		t.Errorf("%d packets lost with HyStart and %d without", with, without)
	}
}
