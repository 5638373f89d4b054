package rfc2544

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/internal/report"
)

// Page has the plots and tables that RFC 2544 asks for, in section 26.
func (r *result) Page() report.Page {
	page := report.Page{
		Title: r.title(), Lead: "No frame size was finished.", Notes: r.notes(),
		Plots:  []report.Plot{r.throughputPlot(), r.latencyPlot(), r.lossPlot(), r.burstPlot()},
		Tables: []report.Table{r.table(), r.lossTable(), r.trialTable()},
		Method: append([]string{r.LatencyIs}, r.Departures...),
		Settings: []report.Fact{
			{Name: "Link rate", Value: r.LinkRate.String()}, {Name: "Protocol", Value: r.Protocol},
			{Name: "From", Value: r.flow.From.String()}, {Name: "To", Value: r.flow.To.String()},
			{Name: "Flows", Value: fmt.Sprint(r.flow.Tuples())}, {Name: "Loss allowed", Value: report.Percent(r.Loss)},
			{Name: "Resolution", Value: report.Percent(r.Resolution)}, {Name: "Back end", Value: r.IO},
			{Name: "Pacing", Value: r.Pacing}, {Name: "Timestamps", Value: r.Timestamps},
			{Name: "Time taken", Value: time.Duration(r.Seconds * 1e9).Round(time.Second).String()},
		},
	}
	if len(r.Sizes) == 0 {
		return page
	}
	// A single figure is to be that of the smallest frame, beside the link's limit.
	s, frames, loss := r.bySize()[0], "IMIX", "without loss"
	if !s.IMIX {
		frames = fmt.Sprintf("%d-byte", s.Size)
	}
	if r.Loss > 0 {
		loss = "with at most " + report.Percent(r.Loss) + " loss"
	}
	rate := report.PPS(s.ThroughputPPS)
	if s.Limit == byTester {
		rate = "at least " + rate
	}
	page.Lead = fmt.Sprintf("The device forwards %s of %s frames %s. The link allows %s.", rate, frames, loss, report.PPS(s.LinkPPS))
	page.Figures = []report.Fact{
		{Name: "Throughput, wire", Value: cli.RateText(s.Throughput, s.Limit == byTester)}, {Name: "Of the link", Value: shareText(s.Throughput / r.LinkRate)},
		{Name: "Limited by", Value: "the " + s.Limit},
	}
	if s.Latency != nil {
		page.Figures = append(page.Figures, report.Fact{Name: "Median latency", Value: report.Micros(s.Latency.P50)})
	}
	return page
}

func (r *result) bySize() []sizeResult {
	return slices.SortedFunc(slices.Values(r.Sizes), func(a, b sizeResult) int { return cmp.Compare(a.Size, b.Size) })
}

var sizeAxis = report.Axis{Label: "Frame size (bytes)"}

func (r *result) throughputPlot() report.Plot {
	link := report.Series{Name: "The link's limit", Kind: report.Reference}
	measured := report.Series{Name: "Throughput", Kind: report.Joined}
	atLeast := report.Series{Name: "At least: the tester's limit", Kind: report.Scatter}
	mix := report.Series{Name: "IMIX, at its mean size", Kind: report.Scatter}
	sizes := r.bySize()
	for _, s := range sizes {
		into := &measured
		if s.Limit == byTester {
			into = &atLeast
		} else if s.IMIX {
			into = &mix
		}
		into.Add(float64(s.Size), s.ThroughputPPS)
	}
	if len(sizes) > 0 {
		for bytes := max(0.9*sizes[0].size.mean, 60); bytes < 1.1*sizes[len(sizes)-1].size.mean; bytes *= 1.02 {
			link.Add(bytes, size{mean: bytes}.pps(r.LinkRate))
		}
	}
	return report.Plot{Title: "Throughput", X: sizeAxis, Y: report.Axis{Label: "Frame rate", Unit: "pps"}, Series: []report.Series{link, measured, atLeast, mix}}
}

func (r *result) latencyPlot() report.Plot {
	series := []report.Series{{Name: "Least", Kind: report.Bar}, {Name: "Median", Kind: report.Bar}, {Name: "99th percentile", Kind: report.Bar}}
	for _, s := range r.Sizes {
		if l := s.Latency; l != nil {
			for i, micros := range []float64{l.Min, l.P50, l.P99} {
				series[i].Y, series[i].Labels = append(series[i].Y, micros/1e6), append(series[i].Labels, s.size.String())
			}
		}
	}
	return report.Plot{Title: "Latency at that throughput", X: sizeAxis, Y: report.Axis{Label: "One-way latency", Unit: "s"}, Series: series}
}

func (r *result) lossPlot() report.Plot {
	plot := report.Plot{
		Title: "Frame loss rate", Caption: "One line for each frame size.",
		X: report.Axis{Label: "Load, of the link's rate", Unit: "%", UpTo: 100}, Y: report.Axis{Label: "Frames lost", Unit: "%", UpTo: 100},
	}
	for _, s := range r.Sizes {
		line := report.Series{Name: s.size.String(), Kind: report.Joined}
		for _, point := range s.Loss {
			line.Add(point.Load, 100*point.LossRatio)
		}
		plot.Series = append(plot.Series, line)
	}
	return plot
}

func (r *result) burstPlot() report.Plot {
	bars := report.Series{Kind: report.Bar}
	for _, s := range r.Sizes {
		if s.Burst != nil && !s.Burst.AtLeast {
			bars.Y, bars.Labels = append(bars.Y, s.Burst.Frames), append(bars.Labels, s.size.String())
		}
	}
	return report.Plot{
		Title: "Back-to-back frames", Caption: "The longest burst that lost nothing. A size with no known limit is left out.",
		X: sizeAxis, Y: report.Axis{Label: "Frames"}, Series: []report.Series{bars},
	}
}

func (r *result) trialTable() report.Table {
	t := report.Table{Title: "Every trial", Columns: []string{"Size", "Test", "Asked", "Offered", "Sent", "Lost", "Verdict", "Why"}}
	for _, s := range r.Sizes {
		for _, each := range s.Trials {
			verdict := string(each.Verdict)
			if each.Repeated {
				verdict = "repeated"
			}
			t.Rows = append(t.Rows, []string{
				s.size.String(), each.Test, each.Asked.String(), each.Offered.String(),
				strconv.FormatUint(each.Sent, 10), strconv.FormatUint(each.Lost, 10), verdict, each.Reason,
			})
		}
	}
	return t
}
