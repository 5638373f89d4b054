package gencmd

import (
	"fmt"

	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/internal/report"
)

func (r sinkResult) Page() report.Page {
	lost, late, delay := report.Series{Name: "Lost"}, report.Series{Name: "Late"}, report.Series{Name: "Mean of all flows"}
	other := report.Series{Name: "Other traffic"}
	for _, i := range r.intervals {
		lost.Add(i.End, float64(i.Lost))
		late.Add(i.End, float64(i.Late))
		if i.Packets > 0 && r.GapError != nil {
			delay.Add(i.End, i.Delay/1e6)
		}
		if r.OtherWire > r.Wire/100 {
			other.Add(i.End, float64(i.OtherWire))
		}
	}
	seconds := report.Axis{Label: "Time", Unit: "s"}
	if len(r.intervals) > 0 {
		seconds.UpTo = r.intervals[len(r.intervals)-1].End
	}
	share := report.Percent(r.LossRatio)
	if !r.EndSeen {
		share = "≥ " + share
	}
	page := report.Page{
		Title: "Traffic received", Lead: fmt.Sprintf("Received %s. Lost %s.", trafficText(r.Traffic), r.lossText()), Notes: r.notes(),
		Figures: []report.Fact{
			{Name: "Wire rate", Value: r.Wire.String()}, {Name: "Lost", Value: share},
			{Name: "Late", Value: fmt.Sprint(r.Late)}, {Name: "Duplicates", Value: fmt.Sprint(r.Duplicates)},
		},
		Plots: []report.Plot{
			{Title: "Rate", X: seconds, Y: report.Axis{Label: "Wire rate", Unit: "b/s"}, Series: []report.Series{r.rate(), other}},
			{
				Title: "Delay", X: seconds, Y: report.Axis{Label: "Above the least", Unit: "s"}, Series: []report.Series{delay},
				Caption: "One-way delay above each flow's least so far, mostly from queues. The two clocks differ, so the delay itself is unknown; gen --tx --rx measures it.",
			},
			{Title: "Lost and late packets in each tenth of a second", X: seconds, Y: report.Axis{Label: "Packets"}, Series: []report.Series{lost, late}},
		},
		Tables: []report.Table{r.table()},
		Settings: []report.Fact{
			{Name: "Back end", Value: r.IO}, {Name: "Timestamps", Value: r.Timestamps},
			{Name: "Fillers", Value: fmt.Sprint(r.Fillers)}, {Name: "Other packets", Value: fmt.Sprint(r.Other)},
		},
	}
	if err := r.failure(); err != nil {
		page.Notes = append(page.Notes, fmt.Sprintf("Failed: %v.", err))
	}
	if r.GapError != nil {
		page.Figures = append(page.Figures, report.Fact{Name: "Median gap error", Value: report.Micros(r.GapError.Median)})
		page.Plots = append(page.Plots, gapErrorPlot(r.GapError))
	}
	return page
}

// rate leaves out the intervals in which the traffic began and ended: it filled
// only a part of them, so they read low. A run too short for that gives its mean.
func (r sinkResult) rate() report.Series {
	rate, busy := report.Series{Name: "Received"}, r.intervals
	for len(busy) > 0 && busy[0].Packets == 0 {
		busy = busy[1:]
	}
	for len(busy) > 0 && busy[len(busy)-1].Packets == 0 {
		busy = busy[:len(busy)-1]
	}
	switch {
	case len(busy) > 3:
		for _, i := range busy[1 : len(busy)-1] {
			rate.Add(i.End, float64(i.Wire))
		}
	case len(busy) > 0:
		rate.Add(busy[0].Start, float64(r.Wire))
		rate.Add(busy[len(busy)-1].End, float64(r.Wire))
	}
	return rate
}

func gapErrorPlot(gapError *gen.Distribution) report.Plot {
	within, sum := report.Series{Name: "Gaps"}, uint64(0)
	for _, bin := range gapError.Bins {
		sum += bin.Count
		within.Add(bin.Below/1e6, 100*float64(sum)/float64(gapError.Samples))
	}
	return report.Plot{
		Title: "Gap error", Caption: "The share of gaps that were within a given error of what the generator intended.",
		X: report.Axis{Label: "Error", Unit: "s", Log: true}, Y: report.Axis{Label: "Gaps within it", Unit: "%"},
		Series: []report.Series{within},
	}
}
