package main

import (
	"fmt"
	"time"

	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	ms      = time.Millisecond
	tenGbps = 10 * units.Gbps
	rtt     = 30 * ms
)

func lossTable() {
	heading("Random loss", "Goodput in Gb/s.", "Loss", "rapid", "rapid-paper", "blast", "cubic")
	for _, loss := range []float64{0, 1e-4, 1e-3, 1e-2} {
		goodput := func(cc string) string {
			return gbps(run(sim.Scenario{Hop: sim.Hop{Loss: loss}, Flows: flows(cc)}).Flows[0].Goodput)
		}
		row(loss, goodput("rapid"), goodput("rapid-paper"), goodput("blast"), goodput("cubic"))
	}
}

func burstyTable() {
	heading("Bursty cross traffic", fmt.Sprintf("rapid: mean and range over %d seeds.", *seeds),
		"RTT", "Coalescing", "Goodput, % of the available", "Lost, %")
	for _, rtt := range []time.Duration{5 * ms, 30 * ms, 60 * ms, 100 * ms} {
		for _, coalesce := range []time.Duration{0, 120 * time.Microsecond} {
			figures := overSeeds(sim.Scenario{Hop: sim.Hop{Cross: "bursty"}, RTT: rtt, Coalesce: coalesce}, func(r sim.Result) []float64 {
				return []float64{100 * float64(r.Flows[0].Goodput/r.Available), 100 * r.Flows[0].LossRatio()}
			})
			row(rtt, coalesce, spread("%.1f", figures[0]), spread("%.3f", figures[1]))
		}
	}
}

func queueTable() {
	heading("Alone, with a buffer of one BDP", "Each controller has the link to itself.",
		"Controller", "Goodput, Gb/s", "Queue delay, 95th percentile", "Lost")
	for _, cc := range []string{"rapid", "rapid-paper", "cubic", "fast"} {
		r := run(sim.Scenario{Hop: sim.Hop{Buffer: tenGbps.BytesIn(rtt)}, Flows: flows(cc)})
		row(cc, gbps(r.Flows[0].Goodput), r.QueueDelayP95.Round(10*time.Microsecond), lost(r.Flows[0]))
	}
}

func stepTable() {
	heading("Start-up and steps", "Time until rapid both sends and delivers within 10% of the new rate for three round trips.",
		"Change", "RTT", "Time")
	for _, rtt := range []time.Duration{5 * ms, 30 * ms, 100 * ms} {
		s := sim.Scenario{RTT: rtt, Interval: max(rtt/4, 5*ms), Time: 14*rtt + 50*ms}
		row("start-up to 10G", rtt, settling(run(s), 0, tenGbps))
		for _, step := range [][2]units.Rate{{5, 10}, {2.5, 10}, {8, 10}, {10, 5}, {10, 2.5}} {
			from, to := step[0]*units.Gbps, step[1]*units.Gbps
			s.Rate, s.Steps, s.Time = from, []sim.Step{{At: time.Second, Rate: to}}, time.Second+10*rtt+200*ms
			row(fmt.Sprintf("%gG to %gG", float64(step[0]), float64(step[1])), rtt, settling(run(s), time.Second, to))
		}
	}
}

// settling returns how long after a change the flow first held to the rate.
func settling(r sim.Result, change time.Duration, rate units.Rate) string {
	since := change
	for _, p := range r.Intervals {
		f := p.Flows[0]
		sending := units.RateOf(units.Bytes(f.Sent*int64(r.Scenario.MTU)), p.To-p.From)
		if p.To > change && (f.Wire < 0.9*rate || sending > 1.1*rate) {
			since = p.To
		} else if p.To >= since+3*r.Scenario.Flows[0].RTT {
			return (since - change).String()
		}
	}
	return "never"
}

type path struct {
	rate units.Rate
	rtt  time.Duration
	mtu  int
}

func rangeTable() {
	var paths []path
	for _, rate := range []units.Rate{10 * units.Mbps, 100 * units.Mbps, units.Gbps} {
		for _, rtt := range []time.Duration{100 * time.Microsecond, 30 * ms, 600 * ms} {
			paths = append(paths, path{rate, rtt, 1500}, path{rate, rtt, 9000})
		}
	}
	pathTable("Slow links", paths)
}

func fastTable() {
	const short = 100 * time.Microsecond
	pathTable("Fast links", []path{
		{tenGbps, short, 1500}, {tenGbps, short, 9000}, {tenGbps, 30 * ms, 1500}, {tenGbps, 600 * ms, 9000},
		{10 * tenGbps, short, 1500}, {10 * tenGbps, short, 9000}, {10 * tenGbps, 30 * ms, 1500}, {10 * tenGbps, 30 * ms, 9000},
		{10 * tenGbps, 600 * ms, 9000},
	})
}

func pathTable(title string, paths []path) {
	heading(title, "rapid over the second half of each run.",
		"Link", "RTT", "MTU", "Run", "Goodput", "Lost", "Queue delay, 95th percentile")
	for _, p := range paths {
		// Long enough to settle, and no longer: the fast links are costly to simulate.
		length := max(20*p.rtt, min(p.rate.TimeFor(units.GB), 20*time.Second))
		r := run(sim.Scenario{Hop: sim.Hop{Rate: p.rate}, RTT: p.rtt, MTU: p.mtu, Time: length, Interval: length / 2})
		half := r.Intervals[1]
		row(p.rate, p.rtt, p.mtu, length, percent(half.Flows[0].Goodput, p.rate), lost(half.Flows[0]), half.QueueDelayP95.Round(10*time.Microsecond))
	}
}

func policerTable() {
	heading("Policers and tiny buffers", "rapid for 10 s, start-up included.",
		"Limit", "RTT", "MTU", "Goodput", "Lost", "Lost in the second half")
	for _, c := range []struct {
		path
		burst, buffer units.Bytes
	}{
		{path{10 * units.Mbps, rtt, 1500}, 15 * units.KB, 0},
		{path{100 * units.Mbps, rtt, 1500}, 125 * units.KB, 0},
		{path{100 * units.Mbps, rtt, 9000}, units.MB, 0},
		{path{units.Gbps, ms, 1500}, 100 * units.KB, 0},
		{path{units.Gbps, 100 * ms, 9000}, units.MB, 0},
		{path{5 * units.Gbps, rtt, 9000}, 100 * units.KB, 0},
		{path{2 * units.Gbps, rtt, 9000}, 10 * units.MB, 0},
		{path{units.Gbps, rtt, 1500}, 0, 15 * units.KB},
		{path{tenGbps, rtt, 9000}, 0, 30 * units.KB},
	} {
		hop, limit := sim.Hop{Rate: c.rate, Buffer: c.buffer}, fmt.Sprintf("%v link, %v buffer", c.rate, c.buffer)
		if c.burst > 0 {
			hop, limit = sim.Hop{PolicerRate: c.rate, PolicerBurst: c.burst}, fmt.Sprintf("%v policer, %v bucket", c.rate, c.burst)
		}
		r := run(sim.Scenario{Hop: hop, RTT: c.rtt, MTU: c.mtu, Interval: 5 * time.Second})
		row(limit, c.rtt, c.mtu, percent(r.Flows[0].Goodput, c.rate), lost(r.Flows[0]), lost(r.Intervals[1].Flows[0]))
	}
}
