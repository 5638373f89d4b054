package probe

import (
	"fmt"
	"io"
	"strconv"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
)

// probeResult has null in each figure that was not measured.
type probeResult struct {
	Available        units.Rate  `json:"available_bps"`
	Low              units.Rate  `json:"low_bps"`
	High             *units.Rate `json:"high_bps"`
	AtLeast          bool        `json:"at_least"`
	Reliable         bool        `json:"reliable"`
	Capacity         *units.Rate `json:"capacity_bps"`
	CapacityAtLeast  bool        `json:"capacity_at_least"`
	CapacityDoubtful bool        `json:"capacity_doubtful"`
	NarrowHop        *int        `json:"narrow_hop"`
	Hops             []Hop       `json:"hops"`
	Seconds          float64     `json:"seconds"`
	BytesSent        units.Bytes `json:"bytes_sent"`
	PacketsSent      int         `json:"packets_sent"`
	PacketsLost      int         `json:"packets_lost"`
	Method           string      `json:"method"`
	Reverse          bool        `json:"reverse"`
	IO               string      `json:"io"`
	Timestamps       string      `json:"timestamps"`
	Notes            []string    `json:"notes"`

	server string
	plots  func() []report.Plot
}

func (p *prober) newResult(found Result) probeResult {
	for i, hop := range found.Hops {
		found.Hops[i].Capacity = cli.WholeRate(hop.Capacity)
	}
	return probeResult{
		Available: cli.WholeRate(found.Available), Low: cli.WholeRate(found.Low), High: cli.OrNull(cli.WholeRate(found.High)), AtLeast: found.AtLeast,
		Reliable: found.Reliable,
		Capacity: cli.OrNull(cli.WholeRate(found.Capacity)), CapacityAtLeast: found.CapacityAtLeast, CapacityDoubtful: found.CapacityDoubtful,
		NarrowHop: cli.OrNull(found.NarrowHop), Hops: found.Hops,
		Seconds: found.Elapsed.Seconds(), BytesSent: found.Bytes, PacketsSent: found.Probes, PacketsLost: found.Lost,
		Method: p.options.Method, Reverse: p.reverse, IO: p.client.Info.IO, Timestamps: found.Stamps, Notes: found.Notes,
		server: p.client.Server.Addr().String(),
		plots: func() []report.Plot {
			var sample TrainSample
			for _, train := range found.Trains {
				sample.Consider(train)
			}
			return sample.Plots()
		},
	}
}

func (r probeResult) direction() string {
	if r.Reverse {
		return "from " + r.server
	}
	return "to " + r.server
}

// figure is the available bandwidth, with what must be said of it.
func (r probeResult) figure() string {
	if r.Reliable {
		return cli.RateText(r.Available, r.AtLeast)
	}
	return "not reliable; perhaps " + cli.RateText(r.Available, r.AtLeast)
}

func (r probeResult) availableText() string {
	if r.High == nil {
		return r.figure() + " wire"
	}
	return fmt.Sprintf("%s wire (%s to %s)", r.figure(), r.Low, *r.High)
}

func (r probeResult) headline() string {
	return fmt.Sprintf("Available bandwidth %s: %s", r.direction(), r.availableText())
}

func (r probeResult) Text(w io.Writer) {
	fmt.Fprintln(w, r.headline())
	if r.Capacity != nil {
		fmt.Fprintf(w, "Capacity of the narrow link: %s wire\n", cli.RateText(*r.Capacity, r.CapacityAtLeast))
	}
	if r.NarrowHop != nil {
		fmt.Fprintf(w, "Narrow hop: %d (the sender's own link is hop 1)\n", *r.NarrowHop)
	}
	for _, hop := range r.Hops {
		fmt.Fprintf(w, "  up to hop %d: %s wire\n", hop.Hop, cli.RateText(hop.Capacity, hop.AtLeast))
	}
	for _, note := range r.Notes {
		fmt.Fprintln(w, note)
	}
	fmt.Fprintf(w, "Sent %s in %.2f s; %d of %d probes lost. Method %s, %s I/O, %s timestamps.\n",
		r.BytesSent, r.Seconds, r.PacketsLost, r.PacketsSent, r.Method, r.IO, r.Timestamps)
}

func (r probeResult) Page() report.Page {
	page := report.Page{
		Title: "Probe " + r.direction(), Lead: r.headline() + ".", Notes: r.Notes,
		Figures: []report.Fact{{Name: "Available (wire)", Value: r.figure()}},
		Settings: []report.Fact{
			{Name: "Method", Value: r.Method}, {Name: "I/O", Value: r.IO}, {Name: "Timestamps", Value: r.Timestamps},
			{Name: "Probes lost", Value: fmt.Sprintf("%d of %d", r.PacketsLost, r.PacketsSent)},
		},
	}
	if r.Capacity != nil {
		page.Figures = append(page.Figures, report.Fact{Name: "Capacity (wire)", Value: cli.RateText(*r.Capacity, r.CapacityAtLeast)})
	}
	if r.NarrowHop != nil {
		page.Figures = append(page.Figures, report.Fact{Name: "Narrow hop", Value: strconv.Itoa(*r.NarrowHop)})
	}
	page.Figures = append(page.Figures,
		report.Fact{Name: "Time", Value: fmt.Sprintf("%.2f s", r.Seconds)}, report.Fact{Name: "Sent", Value: r.BytesSent.String()})
	page.Plots = append([]report.Plot{hopPlot(r.Hops)}, r.plots()...)
	return page
}

func hopPlot(hops []Hop) report.Plot {
	bars := report.Series{Name: "Capacity", Kind: report.Bar}
	for _, hop := range hops {
		label := "hop " + strconv.Itoa(hop.Hop)
		if hop.AtLeast {
			label += " (at least)"
		}
		bars.Labels, bars.Y = append(bars.Labels, label), append(bars.Y, float64(hop.Capacity))
	}
	return report.Plot{
		Title: "Capacity by hop", Caption: "Each bar is the least capacity of the links up to that hop, so a link behind a slower one does not show.",
		Y: report.Axis{Label: "Wire rate", Unit: "b/s"}, Series: []report.Series{bars},
	}
}
