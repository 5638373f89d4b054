package simcmd

import (
	"fmt"
	"io"
	"reflect"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
)

type simFlow struct {
	CC        string     `json:"cc"`
	Goodput   units.Rate `json:"goodput_bps"`
	Wire      units.Rate `json:"wire_bps"`
	LossRatio float64    `json:"loss_ratio"`
	Sent      int64      `json:"packets_sent"`
	Lost      int64      `json:"packets_lost"`
}

// simPeriod is an interval, or the whole run.
type simPeriod struct {
	Simulated     bool       `json:"simulated"`
	Start         float64    `json:"start_seconds"`
	Seconds       float64    `json:"seconds"`
	Flows         []simFlow  `json:"flows"`
	Available     units.Rate `json:"available_bps"`
	QueueDelayP95 float64    `json:"queue_delay_p95_ms"`
	Fairness      float64    `json:"jain_index"`
}

type simResult struct {
	simPeriod
	Seed         uint64  `json:"seed"`
	QueueDrops   float64 `json:"queue_drop_ratio"`
	WebTransfers int     `json:"web_transfers,omitempty"`
	WebMedian    float64 `json:"web_median_ms,omitempty"`

	run sim.Result
}

func newSimPeriod(p sim.Period, flows []sim.Flow) simPeriod {
	period := simPeriod{
		Simulated: true, Start: p.From.Seconds(), Seconds: (p.To - p.From).Seconds(), Available: p.Available,
		QueueDelayP95: 1000 * p.QueueDelayP95.Seconds(), Fairness: p.Fairness(),
	}
	for i, f := range p.Flows {
		period.Flows = append(period.Flows, simFlow{flows[i].CC, f.Goodput, f.Wire, f.LossRatio(), f.Sent, f.Lost})
	}
	return period
}

func newSimResult(run sim.Result) simResult {
	return simResult{
		simPeriod: newSimPeriod(run.Period, run.Scenario.Flows), Seed: run.Scenario.Seed,
		QueueDrops: run.QueueDrops, WebTransfers: run.WebTransfers, WebMedian: 1000 * run.WebMedian.Seconds(), run: run,
	}
}

func (p simPeriod) Text(w io.Writer) {
	fmt.Fprintf(w, "%7.2f s", p.Start+p.Seconds)
	for _, f := range p.Flows {
		fmt.Fprintf(w, "  %s %v goodput", f.CC, f.Goodput)
	}
	fmt.Fprintln(w)
}

func (r simResult) Text(w io.Writer) {
	fmt.Fprintf(w, "Simulated: %s\n\n", r.setting())
	columns := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	table := r.flowTable()
	for _, row := range append([][]string{table.Columns}, table.Rows...) {
		fmt.Fprintln(columns, strings.Join(row, "\t"))
	}
	fmt.Fprintln(columns)
	for _, figure := range r.figures() {
		fmt.Fprintf(columns, "%s\t%s\n", figure.Name, figure.Value)
	}
	_ = columns.Flush() // w is a buffer
}

func (r simResult) setting() string {
	s := r.run.Scenario
	hop := s.Bottleneck()
	text := fmt.Sprintf("%v over %v (wire), %v buffer, MTU %d", s.Time, hop.Rate, hop.Buffer, s.MTU)
	if len(s.Hops) > 1 {
		text += fmt.Sprintf(", the narrowest of %d hops", len(s.Hops))
	}
	if len(hop.Steps) > 0 {
		text += ", with rate steps"
	}
	if hop.PolicerRate > 0 {
		text += fmt.Sprintf(", policed to %v", hop.PolicerRate)
	}
	if hop.Loss > 0 {
		text += fmt.Sprintf(", loss %g", hop.Loss)
	}
	for _, fault := range []struct {
		holds bool
		text  string
	}{
		{hop.LossRun > 1, fmt.Sprintf(" in runs of %g", hop.LossRun)},
		{hop.Trace != nil, ", following a trace"},
		{hop.CoDel > 0, fmt.Sprintf(", CoDel at %v", hop.CoDel)},
		{hop.Jitter > 0, fmt.Sprintf(", %v of jitter", hop.Jitter)},
		{hop.Slot > 0, fmt.Sprintf(", %v slots", hop.Slot)},
		{len(hop.Reroutes) > 0, ", with route changes"},
		{s.Reorder > 0, fmt.Sprintf(", reordering %g", s.Reorder)},
		{s.Duplicate > 0, fmt.Sprintf(", duplication %g", s.Duplicate)},
		{hop.ReverseLoss+s.ReverseReorder+s.ReverseDuplicate > 0 || hop.ReverseJitter+hop.ReverseSlot > 0 || hop.ReverseTrace != nil, ", a rough way back"},
		{!reflect.ValueOf(s.Sender).IsZero() || !reflect.ValueOf(s.Receiver).IsZero(), ", hosts that stall or keep bad time"},
	} {
		if fault.holds {
			text += fault.text
		}
	}
	if hop.CrossRate > 0 {
		text += fmt.Sprintf(", %v of %s cross traffic", hop.CrossRate, hop.Cross)
	}
	return text + fmt.Sprintf(", seed %d", s.Seed)
}

func (r simResult) flowName(i int) string {
	f := r.run.Scenario.Flows[i]
	name := f.CC
	if f.Share == "background" {
		name += ", background"
	}
	if f.Reverse {
		name += ", reverse"
	}
	return name
}

func (r simResult) flowTable() report.Table {
	table := report.Table{Title: "Flows", Columns: []string{"Flow", "Controller", "RTT", "Active", "Goodput", "Lost"}}
	for i, f := range r.Flows {
		config := r.run.Scenario.Flows[i]
		table.Rows = append(table.Rows, []string{
			strconv.Itoa(i + 1), r.flowName(i), config.RTT.String(), fmt.Sprintf("%v to %v", config.Start, config.Stop),
			f.Goodput.String(), fmt.Sprintf("%.3g%% of %d", 100*f.LossRatio, f.Sent),
		})
	}
	return table
}

func (r simResult) figures() []report.Fact {
	figures := []report.Fact{
		{Name: "Available (wire)", Value: r.Available.String()},
		{Name: "Queue delay, 95th percentile", Value: fmt.Sprintf("%.3f ms", r.QueueDelayP95)},
	}
	if len(r.Flows) > 1 {
		figures = append(figures, report.Fact{Name: "Jain's fairness index", Value: fmt.Sprintf("%.3f", r.Fairness)})
	}
	if r.WebTransfers > 0 {
		figures = append(figures, report.Fact{
			Name: "Median web transfer", Value: fmt.Sprintf("%v of %d", r.run.WebMedian.Round(100*time.Microsecond), r.WebTransfers),
		})
	}
	return figures
}

func (r simResult) Page() report.Page {
	truth := report.Series{Name: "available (true)", Kind: report.Reference}
	queue := report.Series{Name: "95th percentile"}
	rates, losses := make([]report.Series, len(r.Flows)), make([]report.Series, len(r.Flows))
	var total units.Rate
	for i, f := range r.Flows {
		name := fmt.Sprintf("%d: %s", i+1, r.flowName(i))
		config := r.run.Scenario.Flows[i]
		rates[i].Name, losses[i].Name = name, name
		total += f.Goodput * units.Rate((config.Stop-config.Start).Seconds()/r.Seconds)
	}
	for _, p := range r.run.Intervals {
		at := p.To.Seconds()
		truth.Add(at, float64(p.Available))
		queue.Add(at, p.QueueDelayP95.Seconds())
		for i, f := range p.Flows {
			rates[i].Add(at, float64(f.Wire))
			losses[i].Add(at, float64(f.Lost))
		}
	}
	x := report.Axis{Label: "Virtual time", Unit: "s"}
	return report.Page{
		Title: "Simulation", Lead: fmt.Sprintf("The flows averaged %v of goodput in all.", total),
		Notes: []string{"Simulated in virtual time: no packet touched a network."}, Figures: r.figures(),
		Plots: []report.Plot{
			{Title: "Rate at the receiver", X: x, Y: report.Axis{Label: "Wire rate", Unit: "b/s"}, Series: append(rates, truth)},
			{Title: "Queue delay", X: x, Y: report.Axis{Label: "Delay", Unit: "s"}, Series: []report.Series{queue}},
			{Title: "Loss", X: x, Y: report.Axis{Label: "Packets lost in each interval"}, Series: losses},
		},
		Tables:   []report.Table{r.flowTable()},
		Settings: []report.Fact{{Name: "Scenario", Value: r.setting()}},
	}
}
