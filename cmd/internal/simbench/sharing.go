package main

import (
	"fmt"
	"time"

	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/units"
)

func fairnessTable() {
	heading("Three rapid flows", "The last 10 s of each run.",
		"Link", "RTTs, ms", "Starts", "Jain's index", "Goodput, % of the link", "Lost, %")
	for _, rate := range []units.Rate{units.Gbps, tenGbps} {
		for _, rtts := range [][3]int{{30, 30, 30}, {10, 30, 100}} {
			for _, apart := range []time.Duration{0, time.Second} {
				s := sim.Scenario{Hop: sim.Hop{Rate: rate}, Time: 10*time.Second + 2*apart, Interval: time.Second}
				for i, rtt := range rtts {
					s.Flows = append(s.Flows, sim.Flow{RTT: time.Duration(rtt) * ms, Start: time.Duration(i) * apart})
				}
				figures := overSeeds(s, func(r sim.Result) []float64 {
					last := merge(r.Intervals[len(r.Intervals)-10:])
					all := total(last)
					return []float64{last.Fairness(), 100 * float64(all.Goodput/rate), 100 * all.LossRatio()}
				})
				row(rate, fmt.Sprintf("%d, %d, %d", rtts[0], rtts[1], rtts[2]), fmt.Sprint(apart, " apart"),
					spread("%.3f", figures[0]), spread("%.1f", figures[1]), spread("%.3f", figures[2]))
			}
		}
	}
}

// merge joins intervals of equal length.
func merge(intervals []sim.Period) sim.Period {
	merged := sim.Period{Flows: make([]sim.FlowPeriod, len(intervals[0].Flows))}
	for _, p := range intervals {
		for i, f := range p.Flows {
			m := &merged.Flows[i]
			m.Goodput, m.Sent, m.Lost = m.Goodput+f.Goodput/units.Rate(len(intervals)), m.Sent+f.Sent, m.Lost+f.Lost
		}
	}
	return merged
}

func total(p sim.Period) (sum sim.FlowPeriod) {
	for _, f := range p.Flows {
		sum.Goodput, sum.Sent, sum.Lost = sum.Goodput+f.Goodput, sum.Sent+f.Sent, sum.Lost+f.Lost
	}
	return sum
}

func tcpTable() {
	heading("Against one cubic flow", "Goodput as a share of the link.",
		"Link, run", "Buffer, BDP", "`fair`: rapid / cubic", "cubic / cubic", "`background`: rapid / cubic", "cubic alone")
	for _, c := range []struct {
		path
		length time.Duration
	}{{path{100 * units.Mbps, rtt, 1500}, 60 * time.Second}, {path{units.Gbps, rtt, 9000}, 30 * time.Second}, {path{tenGbps, rtt, 9000}, 10 * time.Second}} {
		for _, bdps := range []float64{0.1, 0.5, 1, 2} {
			shares := func(flows ...sim.Flow) (text string) {
				hop := sim.Hop{Rate: c.rate, Buffer: units.Bytes(bdps * float64(c.rate.BytesIn(c.rtt)))}
				for _, f := range run(sim.Scenario{Hop: hop, MTU: c.mtu, Time: c.length, Flows: flows}).Flows {
					text += " / " + percent(f.Goodput, c.rate)
				}
				return text[len(" / "):]
			}
			cubic := sim.Flow{CC: "cubic"}
			row(fmt.Sprintf("%v, %v", c.rate, c.length), bdps, shares(sim.Flow{}, cubic), shares(cubic, cubic),
				shares(sim.Flow{Share: "background"}, cubic), shares(cubic))
		}
	}
}

func cubicTable() {
	const rtt, mtu = 100 * ms, 1500
	heading("cubic", "Average window in packets at an RTT of 100 ms, under random loss.",
		"Loss", "Window", "RFC 9438")
	for i, loss := range []float64{1e-4, 1e-5} {
		r := run(sim.Scenario{Hop: sim.Hop{Rate: units.Gbps, Loss: loss}, RTT: rtt, MTU: mtu, Time: 600 * time.Second, Flows: flows("cubic")})
		settled := r.Intervals[len(r.Intervals)/5:]
		rounds := float64(r.To-settled[0].From) / float64(rtt)
		row(loss, fmt.Sprintf("%.0f", float64(merge(settled).Flows[0].Sent)/rounds), []int{187, 1054}[i])
	}
	heading("HyStart", "Packets lost in the first second. reno has the same slow start without HyStart.", "Buffer, BDP", "cubic", "reno")
	for _, bdps := range []float64{0.05, 0.25, 0.5, 1} {
		losses := func(cc string) int64 {
			hop := sim.Hop{Buffer: units.Bytes(bdps * float64(tenGbps.BytesIn(30*ms)))}
			return run(sim.Scenario{Hop: hop, Time: time.Second, Flows: flows(cc)}).Flows[0].Lost
		}
		row(bdps, losses("cubic"), losses("reno"))
	}
}
