package gencmd

import (
	"fmt"
	"io"
	"strconv"

	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/internal/report"
)

type sinkResult struct {
	gen.Received
	intervals []gen.Interval
}

func (r sinkResult) Text(w io.Writer) {
	fmt.Fprintf(w, "Received %s\n", trafficText(r.Traffic))
	fmt.Fprintf(w, "Lost %d, late %d, duplicates %d; %d fillers, %d other packets\n", r.Lost, r.Late, r.Duplicates, r.Fillers, r.Other)
	if e := r.GapError; e != nil {
		fmt.Fprintf(w, "Gap error: median %s, 90%% %s, 99%% %s, 99.9%% %s, worst %s\n",
			microsText(e.Median), microsText(e.P90), microsText(e.P99), microsText(e.P999), microsText(e.Max))
	}
	fmt.Fprintf(w, "Back end %s, timestamps %s\n", r.IO, r.Timestamps)
	for _, note := range r.notes() {
		fmt.Fprintln(w, note)
	}
	if len(r.Flows) > 0 {
		writeFlowTable(w, r.rows())
	}
}

func (r sinkResult) notes() (notes []string) {
	if r.Packets == 0 {
		notes = append(notes, "Nothing came from a generator. Check its --to and --port, and any firewall between.")
	}
	if r.Overflows > 0 {
		notes = append(notes, fmt.Sprintf("This host had no room for arrivals %d times, so some loss is the sink's own and not the path's.", r.Overflows))
	}
	return notes
}

func (r sinkResult) rows() [][]string {
	rows := [][]string{{"Flow", "From", "Packets", "Wire rate", "Lost", "Late", "Duplicates", "Jitter", "Delay range", "Gap error", "99%"}}
	for _, f := range r.Flows {
		from, median, tail := report.Clean(f.From.String()), "-", "-"
		if f.VLAN != 0 {
			from += fmt.Sprintf(" VLAN %d", f.VLAN)
		}
		if f.DSCP != 0 {
			from += fmt.Sprintf(" DSCP %d", f.DSCP)
		}
		if f.GapError != nil {
			median, tail = microsText(f.GapError.Median), microsText(f.GapError.P99)
		}
		rows = append(rows, []string{
			fmt.Sprint(f.Flow), from, fmt.Sprint(f.Packets), f.Wire.String(), fmt.Sprint(f.Lost), fmt.Sprint(f.Late),
			fmt.Sprint(f.Duplicates), microsText(f.Jitter), microsText(f.DelayRange), median, tail,
		})
	}
	return rows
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

func (r sinkResult) Page() report.Page {
	lost, late := report.Series{Name: "Lost"}, report.Series{Name: "Late"}
	for _, i := range r.intervals {
		lost.Add(i.End, float64(i.Lost))
		late.Add(i.End, float64(i.Late))
	}
	rows, seconds := r.rows(), report.Axis{Label: "Time", Unit: "s"}
	page := report.Page{
		Title: "Traffic received", Lead: "Received " + trafficText(r.Traffic) + ".", Notes: r.notes(),
		Figures: []report.Fact{
			{Name: "Wire rate", Value: r.Wire.String()}, {Name: "Lost", Value: fmt.Sprint(r.Lost)},
			{Name: "Late", Value: fmt.Sprint(r.Late)}, {Name: "Duplicates", Value: fmt.Sprint(r.Duplicates)},
		},
		Plots: []report.Plot{
			{Title: "Rate", X: seconds, Y: report.Axis{Label: "Wire rate", Unit: "b/s"}, Series: []report.Series{r.rate()}},
			{Title: "Lost and late packets in each tenth of a second", X: seconds, Y: report.Axis{Label: "Packets"}, Series: []report.Series{lost, late}},
		},
		Tables: []report.Table{{Title: "Flows", Columns: rows[0], Rows: rows[1:]}},
		Settings: []report.Fact{
			{Name: "Back end", Value: r.IO}, {Name: "Timestamps", Value: r.Timestamps},
			{Name: "Fillers", Value: fmt.Sprint(r.Fillers)}, {Name: "Other packets", Value: fmt.Sprint(r.Other)},
		},
	}
	if r.GapError != nil {
		page.Figures = append(page.Figures, report.Fact{Name: "Median gap error", Value: microsText(r.GapError.Median)})
		page.Plots = append(page.Plots, gapErrorPlot(r.GapError))
	}
	return page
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

type sinkInterval struct{ gen.Interval }

func (i sinkInterval) Text(w io.Writer) {
	fmt.Fprintf(w, "%s  %d lost  %d late  %d duplicates\n", intervalText(i.Interval), i.Lost, i.Late, i.Duplicates)
}

func microsText(micros float64) string {
	if micros >= 999.5 {
		return fmt.Sprintf("%.2f ms", micros/1000)
	}
	return strconv.FormatFloat(micros, 'g', 3, 64) + " µs"
}
