package analyze

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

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
	// Capacity, Available and Reliable are those of the largest flow.
	Capacity  units.Rate `json:"capacity_bps"`
	Available units.Rate `json:"available_bps"`
	Reliable  bool       `json:"reliable"`
	// Trains is always empty: scripts read it whatever the input was.
	Trains []struct{} `json:"trains"`
	passive.Result

	name string
}

func newCaptureResult(found passive.Result, o analyzeOptions) captureResult {
	none := units.Rate(math.NaN())
	r := captureResult{Method: o.method, Capacity: none, Available: none, Result: found, name: o.name}
	if len(r.Flows) > 0 {
		r.Capacity, r.Available, r.Reliable = r.Flows[0].Capacity, r.Flows[0].Available, r.Flows[0].Reliable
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
	for _, part := range r.contents() {
		fmt.Fprintf(w, "  %-10s %s\n", strings.Replace(part.Name, "Not", "not", 1), part.Value)
	}
	shown := r.Flows[:min(len(r.Flows), flowsInText)]
	for _, f := range shown {
		fmt.Fprintf(w, "\n%s > %s\n", f.Source, f.Destination)
		if f.Via != "" {
			fmt.Fprintf(w, "  via        %s\n", f.Via)
		}
		fmt.Fprintf(w, "  sent       %v in %.2f s, %v (goodput); %d of %d packets resent\n", f.Bytes, f.Seconds, f.Goodput, f.Resent, f.Packets)
		if !math.IsNaN(float64(f.Capacity)) {
			fmt.Fprintf(w, "  capacity   %s\n", flowCapacity(f))
		}
		if f.Reason == "" {
			low, high := f.Range()
			fmt.Fprintf(w, "  available  %s, from %v to %v over time; method %s\n", flowRate(f, f.Available), low, high, f.Method)
		} else {
			fmt.Fprintf(w, "  available  no estimate: %s\n", f.Reason)
		}
		if f.Doubt != "" {
			fmt.Fprintf(w, "  doubt      %s\n", f.Doubt)
		}
		if !math.IsNaN(f.MinRTT) {
			fmt.Fprintf(w, "  RTT        least %s, mean %s\n", flowRTT(f.MinRTT), flowRTT(f.MeanRTT))
		}
	}
	if more := r.FlowCount - len(shown); more > 0 {
		fmt.Fprintf(w, "\n%d more, all smaller; --json and --html list as many as --flows allows.\n", more)
	}
}

// contents says what the capture held besides TCP.
func (r captureResult) contents() (parts []report.Fact) {
	if len(r.Other) > 0 {
		parts = append(parts, report.Fact{Name: "Not TCP", Value: r.Other.String()})
	}
	if len(r.Unopened) > 0 {
		parts = append(parts, report.Fact{Name: "Not opened", Value: r.Unopened.String()})
	}
	return parts
}

func destination(f passive.Flow) string {
	if f.Via == "" {
		return f.Destination
	}
	return f.Destination + " via " + f.Via
}

func flowCapacity(f passive.Flow) string {
	if f.CapacityFrom == passive.FromFit {
		return "roughly " + flowRate(f, f.Capacity)
	}
	return flowRate(f, f.Capacity)
}

// flowRate gives one of a flow's estimates, and never without its caveat.
func flowRate(f passive.Flow, rate units.Rate) string {
	if math.IsNaN(float64(rate)) {
		return "unknown"
	}
	if !f.Reliable {
		return rate.String() + " (wire, not reliable)"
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
	page.Settings = append(page.Settings, r.contents()...)
	if len(r.Flows) == 0 {
		return page
	}
	largest := r.Flows[0]
	page.Lead = "The largest flow found " + flowRate(largest, largest.Available) + " available."
	if largest.Reason != "" {
		page.Lead = "The largest flow gives no estimate: " + largest.Reason + "."
	} else if !largest.Reliable {
		page.Lead = "The largest flow's estimate is not reliable: " + largest.Doubt + "."
	}
	page.Settings[0].Value += ": " + r.summary()
	page.Figures = []report.Fact{
		{Name: "Available", Value: flowRate(largest, largest.Available)}, {Name: "Capacity", Value: flowCapacity(largest)},
		{Name: "Goodput", Value: largest.Goodput.String()}, {Name: "Least RTT", Value: flowRTT(largest.MinRTT)},
	}
	table := report.Table{
		Title:   "Flows, largest first",
		Columns: []string{"From", "To", "Data", "Goodput", "Capacity", "Available", "Least RTT", "Mean RTT", "Method", "Reliable"},
	}
	notes := report.Table{Title: "Why a flow is not reliable", Columns: []string{"Note", "Reason"}}
	for i, f := range r.Flows {
		if i < flowsPlotted {
			page.Plots = append(page.Plots, flowPlots(f)...)
		}
		reliable := "yes"
		if why := cmp.Or(f.Reason, f.Doubt); !f.Reliable {
			note := slices.IndexFunc(notes.Rows, func(row []string) bool { return row[1] == why })
			if note < 0 {
				note = len(notes.Rows)
				notes.Rows = append(notes.Rows, []string{strconv.Itoa(note + 1), why})
			}
			reliable = "no, see note " + notes.Rows[note][0]
		}
		table.Rows = append(table.Rows, []string{
			f.Source, destination(f), f.Bytes.String(), f.Goodput.String(), flowCapacity(f), flowRate(f, f.Available),
			flowRTT(f.MinRTT), flowRTT(f.MeanRTT), f.Method, reliable,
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
	caption := "Available is what all other traffic leaves of the narrow link."
	if f.Doubt != "" {
		caption += " These figures are not reliable: " + f.Doubt + "."
	}
	name, time := f.Source+" to "+destination(f), report.Axis{Label: "Time in the capture", Unit: "s"}
	return []report.Plot{{
		Title: "Bandwidth, " + name, Caption: caption,
		X: time, Y: report.Axis{Label: "Wire rate", Unit: "b/s"}, Series: []report.Series{available, own, capacity},
	}, {
		Title: "Round-trip time, " + name, X: time, Y: report.Axis{Label: "RTT", Unit: "s"}, Series: []report.Series{rtt},
	}}
}
