package gencmd

import (
	"fmt"
	"io"
	"math"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/internal/report"
)

// throughResult is that of gen with --rx. With --bidir the totals are of both directions.
type throughResult struct {
	gen.Outcome
	Forward *gen.Outcome `json:"forward,omitempty"`
	Reverse *gen.Outcome `json:"reverse,omitempty"`
	Seed    uint64       `json:"seed"`
	tx, rx  string
}

func (r throughResult) direction(leg int) string {
	if leg == 0 {
		return r.tx + " to " + r.rx
	}
	return r.rx + " to " + r.tx
}

func deliveryText(d *gen.Delivery) string {
	return fmt.Sprintf("Received %d, %v wire; lost %d (%s), reordered %d, duplicates %d, damaged %d",
		d.Received, d.ReceivedWire, d.Lost, report.Percent(d.LossRatio), d.Reordered, d.Duplicates, d.Damaged)
}

func (r throughResult) Text(w io.Writer) {
	writeSent(w, &r.Sent)
	for i, leg := range r.Legs {
		indent := ""
		if len(r.Legs) > 1 {
			indent = "  "
			fmt.Fprintf(w, "From %s:\n", report.Clean(r.direction(i)))
		}
		fmt.Fprintln(w, indent+deliveryText(&leg.Delivery))
		if l := leg.Latency; l != nil {
			fmt.Fprintf(w, "%sOne-way latency: least %s, median %s, 99%% %s, 99.9%% %s, worst %s\n", indent,
				report.Micros(l.Min), report.Micros(l.P50), report.Micros(l.P99), report.Micros(l.P999), report.Micros(l.Max))
		}
	}
	for _, note := range r.notes() {
		fmt.Fprintln(w, report.Clean(note))
	}
	if len(r.Flows) > len(r.Legs) {
		r.table().WriteText(w)
	}
}

func (r throughResult) notes() (notes []string) {
	if r.Dropped > 0 {
		notes = append(notes, fmt.Sprintf("%d of the lost never left this host, so they are not the device's. Lower --rate, or remove any shaper from the sending interface.", r.Dropped))
	}
	if r.Overflows > 0 {
		notes = append(notes, overflowNote(r.Overflows, r.IO))
	}
	if r.Lost > r.Dropped+r.Overflows && r.Bunched > 0 {
		notes = append(notes, fmt.Sprintf("%s left late and reached the device in a burst, which may account for up to %d of the lost. --catch-up 0 sends no bursts.",
			cli.Counted(r.Bunched, "frame"), min(r.Bunched, r.Lost)))
	}
	if r.Damaged > 0 {
		notes = append(notes, "Damaged frames had the wrong payload, length or UDP checksum. They count as lost.")
	}
	if r.Timed < r.Received-r.Received/100 {
		notes = append(notes, fmt.Sprintf("Latency is that of %d of the frames, since the moment at which the others left is in doubt. A lower --rate times them all.", r.Timed))
	}
	for _, f := range r.Flows {
		if f.Tuples > 1 {
			notes = append(notes, fmt.Sprintf("Flow %s: %d of its %d combinations of addresses, ports and VLANs were sent, and %d got through.",
				f.Name, min(f.Packets, f.Tuples), f.Tuples, f.Reached))
		}
	}
	return notes
}

func (r throughResult) table() report.Table {
	t := report.Table{Title: "Flows", Columns: []string{"Name", "Sent", "Lost", "Loss", "Reordered", "Duplicates", "Damaged", "Least latency", "Median", "99%", "Worst"}}
	for _, f := range r.Flows {
		row := []string{f.Name, fmt.Sprint(f.Packets), fmt.Sprint(f.Lost), report.Percent(f.LossRatio), fmt.Sprint(f.Reordered), fmt.Sprint(f.Duplicates), fmt.Sprint(f.Damaged)}
		if l := f.Latency; l != nil {
			row = append(row, report.Micros(l.Min), report.Micros(l.P50), report.Micros(l.P99), report.Micros(l.Max))
		} else {
			row = append(row, "-", "-", "-", "-")
		}
		t.Rows = append(t.Rows, row)
	}
	return t
}

func (r throughResult) Page() report.Page {
	page := report.Page{
		Title: "Traffic from " + r.direction(0),
		Lead:  fmt.Sprintf("Lost %d of %d frames (%s), sent at %v wire.", r.Lost, r.Packets, report.Percent(r.LossRatio), r.Wire),
		Notes: append(r.notes(), lateNote(&r.Sent)),
		Figures: []report.Fact{
			{Name: "Lost", Value: report.Percent(r.LossRatio)}, {Name: "Received, wire", Value: r.ReceivedWire.String()},
			{Name: "Reordered", Value: fmt.Sprint(r.Reordered)}, {Name: "Damaged", Value: fmt.Sprint(r.Damaged)},
		},
		Tables: []report.Table{r.table()},
		Settings: []report.Fact{
			{Name: "Back end", Value: r.IO}, {Name: "Pacing", Value: r.Pacing}, {Name: "Timestamps", Value: r.Timestamps},
			{Name: "Duration", Value: fmt.Sprintf("%.3f s", r.Seconds)}, {Name: "Other packets", Value: fmt.Sprint(r.Other)},
		},
	}
	if len(r.Legs) > 1 {
		page.Title += " and back"
	}
	if r.Shortfall != "" {
		page.Notes = append(page.Notes, "Shortfall: "+r.Shortfall+".")
	}
	if l := r.Latency; l != nil {
		page.Lead += fmt.Sprintf(" The median latency was %s.", report.Micros(l.P50))
		page.Figures = append(page.Figures, report.Fact{Name: "Least latency", Value: report.Micros(l.Min)}, report.Fact{Name: "99th percentile", Value: report.Micros(l.P99)})
	}
	leaving := report.Axis{Label: "Time of leaving", Unit: "s"}
	delay := report.Plot{Title: "Latency over time", X: leaving, Y: report.Axis{Label: "One-way latency", Unit: "s"}}
	loss := report.Plot{Title: "Loss over time", X: leaving, Y: report.Axis{Label: "Frames lost", Unit: "%"}}
	spread := report.Plot{
		Title: "Latency histogram",
		X:     report.Axis{Label: "One-way latency", Unit: "s"}, Y: report.Axis{Label: "Frames", Unit: "%"},
	}
	for i, leg := range r.Legs {
		prefix := ""
		if len(r.Legs) > 1 {
			prefix = r.direction(i) + ", "
		}
		mean, worst, lost := timelineSeries(leg.Timeline)
		mean.Name, worst.Name, lost.Name = prefix+"mean", prefix+"worst", r.direction(i)
		delay.Series, loss.Series = append(delay.Series, mean, worst), append(loss.Series, lost)
		if l := leg.Latency; l != nil {
			spread.Series, spread.X.Log = append(spread.Series, histogramSeries(r.direction(i), &leg.Delivery)), spread.X.Log || l.Max > 2*l.Min
		}
	}
	page.Plots = []report.Plot{delay, spread, loss}
	return page
}

func histogramSeries(name string, d *gen.Delivery) report.Series {
	bars, from := report.Series{Name: name, Kind: report.Histogram}, d.Latency.Min
	for _, bin := range d.Histogram {
		bars.Add((from+bin.Below)/2/1e6, 100*float64(bin.Count)/float64(d.Timed))
		from = bin.Below
	}
	return bars
}

// timelineSeries joins a timeline's slices into about a hundred points.
func timelineSeries(timeline []gen.Slice) (mean, worst, lost report.Series) {
	const points = 100
	for step := len(timeline)/points + 1; len(timeline) > 0; timeline = timeline[min(step, len(timeline)):] {
		var sum gen.Slice
		for _, s := range timeline[:min(step, len(timeline))] {
			sum.Sent, sum.Received, sum.Timed = sum.Sent+s.Sent, sum.Received+s.Received, sum.Timed+s.Timed
			sum.Mean, sum.Most = sum.Mean+s.Mean*float64(s.Timed), max(sum.Most, s.Most)
		}
		if sum.Sent == 0 {
			continue
		}
		if sum.Timed == 0 {
			sum.Most = math.NaN()
		}
		at := timeline[0].Start
		mean.Add(at, sum.Mean/float64(sum.Timed)/1e6)
		worst.Add(at, sum.Most/1e6)
		lost.Add(at, 100*(1-float64(sum.Received)/float64(sum.Sent)))
	}
	return mean, worst, lost
}

type throughInterval struct{ gen.Interval }

func (i throughInterval) Text(w io.Writer) {
	fmt.Fprintf(w, "%s  %10d received  %d lost  mean latency %s\n", intervalText(i.Interval), i.Received, i.Lost, report.Micros(i.Delay))
}
