package cli

import (
	"fmt"
	"io"
	"strconv"

	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

// TransferResult is what bench and cp both report. Packets and round trips are
// the sender's count, whichever end that is.
type TransferResult struct {
	Bytes       units.Bytes `json:"bytes"`
	Seconds     float64     `json:"seconds"`
	Goodput     units.Rate  `json:"goodput_bps"`
	PacketsSent int64       `json:"packets_sent"`
	PacketsLost int64       `json:"packets_lost"`
	RTTMin      float64     `json:"rtt_min_ms"`
	RTTP95      float64     `json:"rtt_p95_ms"`
	CC          string      `json:"cc"`
	IO          string      `json:"io"`
	Pacing      string      `json:"pacing"`
	MTU         int         `json:"mtu"`

	Sending transport.Sending `json:"-"`
	maxMTU  int
	Meter   *meter `json:"-"`
}

// mtuNote says so if the path carried smaller packets than both ends could.
func (r TransferResult) mtuNote() string {
	// Under a low cap, larger packets are never tried.
	if r.MTU >= r.maxMTU || r.Sending.CapTime > r.Sending.PathTime {
		return ""
	}
	return fmt.Sprintf("The path did not carry packets of %d bytes, so the MTU fell back to %d.", r.maxMTU, r.MTU)
}

// Details writes the lines that follow a transfer's headline.
func (r TransferResult) Details(w io.Writer) {
	fmt.Fprintf(w, "  packets  %d sent, %d lost (%.3g%%)\n", r.PacketsSent, r.PacketsLost, Percent(r.PacketsLost, r.PacketsSent))
	fmt.Fprintf(w, "  RTT      %.3f ms least, %.3f ms at the 95th percentile\n", r.RTTMin, r.RTTP95)
	fmt.Fprintf(w, "  with     %s over %s, %s pacing, MTU %d\n", r.CC, r.IO, r.Pacing, r.MTU)
	if note := r.mtuNote(); note != "" {
		fmt.Fprintln(w, note)
	}
}

// BasePage is a transfer's report, but for its title and lead.
func (r TransferResult) BasePage() report.Page {
	m := r.Meter
	over := func(title string, y report.Axis, series report.Series) report.Plot {
		series.Name = y.Label
		return report.Plot{Title: title, X: report.Axis{Label: "Time", Unit: "s"}, Y: y, Series: []report.Series{series}}
	}
	rates := over("Rate over time", report.Axis{Label: "Goodput", Unit: "b/s"}, m.goodput)
	if available := m.available; len(available.X) > 0 {
		available.Name, available.Kind = "Available (wire), estimated", report.Reference
		rates.Series, rates.Y.Label = append(rates.Series, available), "Rate"
		rates.Caption = "The estimate is the controller's own, read from the gaps between this transfer's packets."
	}
	page := report.Page{
		Figures: []report.Fact{
			{Name: "Goodput", Value: r.Goodput.String()},
			{Name: "Lost", Value: fmt.Sprintf("%.3g%%", Percent(r.PacketsLost, r.PacketsSent))},
			{Name: "Least RTT", Value: fmt.Sprintf("%.3f ms", r.RTTMin)},
			{Name: "95th-percentile RTT", Value: fmt.Sprintf("%.3f ms", r.RTTP95)},
		},
		Plots: []report.Plot{
			rates,
			over("Round-trip time", report.Axis{Label: "RTT", Unit: "s"}, m.rtt),
			over("Loss", report.Axis{Label: "Packets lost", Unit: "%"}, m.loss),
		},
		Settings: []report.Fact{
			{Name: "Server", Value: m.Client.Server.String()}, {Name: "Back end", Value: r.IO}, {Name: "Pacing", Value: r.Pacing},
			{Name: "Controller", Value: r.CC}, {Name: "Share", Value: m.Client.Share}, {Name: "MTU", Value: strconv.Itoa(r.MTU)},
		},
	}
	if total := m.Client.MaxRate * units.Rate(len(m.conns)); total > 0 {
		page.Settings = append(page.Settings, report.Fact{Name: "Rate cap (wire)", Value: total.String()})
	}
	if note := r.mtuNote(); note != "" {
		page.Notes = append(page.Notes, note)
	}
	return page
}
