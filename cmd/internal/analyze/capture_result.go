package analyze

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/passive"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
)

// How many flows are given in full in text, and plotted in a page.
const (
	flowsInText  = 10
	flowsPlotted = 3
)

type captureResult struct {
	Method string `json:"method"`
	// Capacity and Available are those of the largest flow.
	Capacity  units.Rate `json:"capacity_bps"`
	Available units.Rate `json:"available_bps"`
	// Trains is always empty: scripts read it whatever the input was.
	Trains []struct{} `json:"trains"`
	passive.Result

	name string
}

func newCaptureResult(found passive.Result, o analyzeOptions) captureResult {
	none := units.Rate(math.NaN())
	r := captureResult{Method: o.method, Capacity: none, Available: none, Result: found, name: o.name}
	if len(r.Flows) > 0 {
		r.Capacity, r.Available = r.Flows[0].Capacity, r.Flows[0].Available
	}
	return r
}

func (r captureResult) summary() string {
	flows := cli.Counted(r.FlowCount, "TCP flow")
	if r.FlowCount == 0 {
		flows = "no TCP flow"
	}
	return fmt.Sprintf("%d packets in %.2f s, %s", r.Packets, r.Seconds, flows)
}

func (r captureResult) Text(w io.Writer) {
	fmt.Fprintf(w, "%s: %s\n", report.Clean(r.name), r.summary())
	shown := r.Flows[:min(len(r.Flows), flowsInText)]
	for _, f := range shown {
		fmt.Fprintf(w, "\n%s > %s\n", f.Source, f.Destination)
		fmt.Fprintf(w, "  sent       %v in %.2f s, %v (goodput); %d of %d packets resent\n", f.Bytes, f.Seconds, f.Goodput, f.Resent, f.Packets)
		if !math.IsNaN(float64(f.Capacity)) {
			fmt.Fprintf(w, "  capacity   %s\n", flowCapacity(f))
		}
		if f.Reason == "" {
			low, high := f.Range()
			fmt.Fprintf(w, "  available  %v (wire), from %v to %v over time; method %s\n", f.Available, low, high, f.Method)
		} else {
			fmt.Fprintf(w, "  available  no estimate: %s\n", f.Reason)
		}
		if !math.IsNaN(f.MinRTT) {
			fmt.Fprintf(w, "  RTT        least %s, mean %s\n", flowRTT(f.MinRTT), flowRTT(f.MeanRTT))
		}
	}
	if more := r.FlowCount - len(shown); more > 0 {
		fmt.Fprintf(w, "\n%d more, all smaller; --json and --html list as many as --flows allows.\n", more)
	}
}

func flowCapacity(f passive.Flow) string {
	if f.CapacityFrom == passive.FromFit {
		return "roughly " + flowRate(f.Capacity)
	}
	return flowRate(f.Capacity)
}

func flowRate(rate units.Rate) string {
	if math.IsNaN(float64(rate)) {
		return "unknown"
	}
	return rate.String() + " (wire)"
}

func flowRTT(milliseconds float64) string {
	if math.IsNaN(milliseconds) {
		return "unknown"
	}
	return fmt.Sprintf("%.2f ms", milliseconds)
}

func (r captureResult) Page() report.Page {
	page := report.Page{
		Title: "TCP flows in " + r.name, Lead: r.summary() + ".", Notes: r.Warnings,
		Settings: []report.Fact{{Name: "Input", Value: "packet capture"}, {Name: "Method", Value: r.Method}},
	}
	if len(r.Flows) == 0 {
		return page
	}
	largest := r.Flows[0]
	page.Lead = "The largest flow found " + flowRate(largest.Available) + " available."
	if largest.Reason != "" {
		page.Lead = "The largest flow gives no estimate: " + largest.Reason + "."
	}
	page.Settings[0].Value += ": " + r.summary()
	page.Figures = []report.Fact{
		{Name: "Available", Value: flowRate(largest.Available)}, {Name: "Capacity", Value: flowCapacity(largest)},
		{Name: "Goodput", Value: largest.Goodput.String()}, {Name: "Least RTT", Value: flowRTT(largest.MinRTT)},
	}
	table := report.Table{
		Title:   "Flows, largest first",
		Columns: []string{"From", "To", "Data", "Goodput", "Capacity", "Available", "Least RTT", "Mean RTT", "Method"},
	}
	notes := report.Table{Title: "Why a flow gives no estimate", Columns: []string{"Note", "Reason"}}
	for i, f := range r.Flows {
		if i < flowsPlotted {
			page.Plots = append(page.Plots, flowPlots(f)...)
		}
		available := flowRate(f.Available)
		if f.Reason != "" {
			note := slices.IndexFunc(notes.Rows, func(row []string) bool { return row[1] == f.Reason })
			if note < 0 {
				note = len(notes.Rows)
				notes.Rows = append(notes.Rows, []string{strconv.Itoa(note + 1), f.Reason})
			}
			available = "see note " + notes.Rows[note][0]
		}
		table.Rows = append(table.Rows, []string{
			f.Source, f.Destination, f.Bytes.String(), f.Goodput.String(), flowCapacity(f), available,
			flowRTT(f.MinRTT), flowRTT(f.MeanRTT), f.Method,
		})
	}
	if page.Tables = []report.Table{table}; len(notes.Rows) > 0 {
		page.Tables = append(page.Tables, notes)
	}
	return page
}

func flowPlots(f passive.Flow) []report.Plot {
	available, own, rtt := report.Series{Name: "Available"}, report.Series{Name: "This flow"}, report.Series{Name: "Mean RTT"}
	capacity := report.Series{Name: "Capacity", Kind: report.Reference}
	for _, interval := range f.Intervals {
		middle := interval.Start + interval.Seconds/2
		available.Add(middle, float64(interval.Available))
		own.Add(middle, float64(interval.Wire))
		capacity.Add(middle, float64(f.Capacity))
		rtt.Add(middle, interval.RTT/1e3)
	}
	name, time := f.Source+" to "+f.Destination, report.Axis{Label: "Time in the capture", Unit: "s"}
	return []report.Plot{{
		Title: "Bandwidth, " + name, Caption: "Available is what all other traffic leaves of the narrow link.",
		X: time, Y: report.Axis{Label: "Wire rate", Unit: "b/s"}, Series: []report.Series{available, own, capacity},
	}, {
		Title: "Round-trip time, " + name, X: time, Y: report.Axis{Label: "RTT", Unit: "s"}, Series: []report.Series{rtt},
	}}
}
