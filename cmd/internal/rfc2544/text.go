package rfc2544

import (
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
)

func (r *result) title() string {
	if r.Bidir {
		return fmt.Sprintf("RFC 2544 between %s and %s, both ways", r.TX, r.RX)
	}
	return fmt.Sprintf("RFC 2544 from %s to %s", r.TX, r.RX)
}

func (r *result) table() report.Table {
	t := report.Table{Title: "Results", Columns: []string{
		"Size", "Throughput, wire", "Frames", "Of link", "Limit", "Least latency", "Median", "99%", "Worst", "Longest burst",
	}}
	if r.Bidir {
		t.Columns[1] = "Each way, wire"
	}
	for _, s := range r.Sizes {
		latency, burst := []string{"-", "-", "-", "-"}, "-"
		if l := s.Latency; l != nil {
			latency = []string{report.Micros(l.Min), report.Micros(l.P50), report.Micros(l.P99), report.Micros(l.Max)}
		}
		if b := s.Burst; b != nil {
			if burst = fmt.Sprintf("%.0f", b.Frames); b.AtLeast {
				burst = "≥ " + burst
			} else if b.Deviation > 0 {
				burst += fmt.Sprintf(" ± %.0f", b.Deviation)
			}
		}
		t.Rows = append(t.Rows, slices.Concat([]string{
			s.size.String(), s.Throughput.String(), report.PPS(s.ThroughputPPS), shareText(s.Throughput / r.LinkRate), s.Limit,
		}, latency, []string{burst}))
	}
	return t
}

func shareText(share units.Rate) string { return fmt.Sprintf("%.3g%%", 100*float64(share)) }

// lossAt returns the loss at a load in per cent, if that was asked for and nearly offered.
func (s *sizeResult) lossAt(load float64) (ratio float64, tried bool) {
	for _, point := range s.Loss {
		if math.Abs(point.asked-load) < 1e-6 && point.Load >= nearly*load {
			return point.LossRatio, true
		}
	}
	return 0, false
}

// lossTable has a column for each tenth of the link's rate that was tried.
func (r *result) lossTable() report.Table {
	t := report.Table{Title: "Frames lost at each load", Columns: []string{"Lost at"}}
	for _, s := range r.Sizes {
		t.Rows = append(t.Rows, []string{s.size.String()})
	}
	for load := 100.0; load > 0; load -= 10 {
		column := make([]string, len(r.Sizes))
		for i, s := range r.Sizes {
			column[i] = "-"
			if ratio, tried := s.lossAt(load); tried {
				column[i] = report.Percent(ratio)
			}
		}
		if slices.ContainsFunc(column, func(cell string) bool { return cell != "-" }) {
			t.Columns = append(t.Columns, fmt.Sprint(load, "%"))
			for i, cell := range column {
				t.Rows[i] = append(t.Rows[i], cell)
			}
		}
	}
	if len(t.Columns) == 1 {
		t.Rows = nil
	}
	return t
}

func (r *result) notes() (notes []string) {
	repeated := 0
	for _, s := range r.Sizes {
		for _, note := range s.Notes {
			notes = append(notes, fmt.Sprintf("Size %v: %s", s.size, note))
		}
		repeated += s.Repeated
	}
	if repeated > 0 {
		notes = append(notes, fmt.Sprintf("The tester was late, or dropped frames itself, in %s. Each was repeated, and not charged to the device.", cli.Counted(repeated, "trial")))
	}
	return notes
}

// Text implements cli.Result.
func (r *result) Text(w io.Writer) {
	fmt.Fprintf(w, "%s: %s, link %v, back end %s\n", report.Clean(r.title()), r.Protocol, r.LinkRate, r.IO)
	r.table().WriteText(w)
	if loss := r.lossTable(); loss.Rows != nil {
		loss.WriteText(w)
	}
	fmt.Fprintln(w)
	for _, note := range r.notes() {
		fmt.Fprintln(w, report.Clean(note))
	}
	fmt.Fprintf(w, "%s\nUnlike RFC 2544:\n", r.LatencyIs)
	for _, departure := range r.Departures {
		fmt.Fprintln(w, " ", departure)
	}
}
