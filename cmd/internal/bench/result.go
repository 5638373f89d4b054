package bench

import (
	"fmt"
	"io"
	"slices"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
)

// benchResult is of one direction or, with Bidir, the sum of Sent and Received.
type benchResult struct {
	cli.TransferResult
	Reverse  bool                `json:"reverse"`
	Bidir    bool                `json:"bidir"`
	Sessions int                 `json:"sessions"`
	Sent     *cli.TransferResult `json:"sent,omitempty"`
	Received *cli.TransferResult `json:"received,omitempty"`
	Ping     *pingResult         `json:"light_flow,omitempty"`
}

func newResult(o *options, ways []cli.TransferResult) benchResult {
	r := benchResult{TransferResult: ways[0], Reverse: o.Reverse, Bidir: o.bidir, Sessions: o.parallel * len(ways)}
	if o.bidir {
		back := ways[1]
		r.Sent, r.Received = &ways[0], &ways[1]
		r.Bytes, r.Seconds = r.Bytes+back.Bytes, max(r.Seconds, back.Seconds)
		r.Goodput = units.Rate(8 * float64(r.Bytes) / r.Seconds)
		r.PacketsSent, r.PacketsLost = r.PacketsSent+back.PacketsSent, r.PacketsLost+back.PacketsLost
		r.RTTMin, r.RTTP95, r.MTU = min(r.RTTMin, back.RTTMin), max(r.RTTP95, back.RTTP95), min(r.MTU, back.MTU)
	}
	return r
}

// ways gives each direction as a result of its own.
func (r benchResult) ways() []benchResult {
	if !r.Bidir {
		return []benchResult{r}
	}
	return []benchResult{{TransferResult: *r.Sent, Sessions: r.Sessions / 2}, {TransferResult: *r.Received, Reverse: true, Sessions: r.Sessions / 2}}
}

func verb(receiving bool) string {
	if receiving {
		return "Received"
	}
	return "Sent"
}

func (r benchResult) headline() string {
	line := fmt.Sprintf("%s %s in %.2f s: %s goodput", verb(r.Reverse), r.Bytes, r.Seconds, r.Goodput)
	if r.Sessions > 1 {
		line += fmt.Sprintf(", over %d sessions", r.Sessions)
	}
	return line + "."
}

func (r benchResult) Text(w io.Writer) {
	for _, way := range r.ways() {
		fmt.Fprintln(w, way.headline())
		way.Details(w)
	}
	if r.Ping != nil {
		r.Ping.write(w)
	}
}

func (r benchResult) Page() report.Page {
	page := r.BasePage()
	page.Title, page.Lead = "Benchmark with "+r.Meter.Client.Server.Addr().String(), r.headline()
	if r.Bidir {
		ways, back := r.ways(), r.Received.BasePage()
		page.Lead = ways[0].headline() + " " + ways[1].headline()
		for i := range page.Plots {
			page.Plots[i].Series = slices.Concat(named("Sent", page.Plots[i].Series), named("Received", back.Plots[i].Series))
		}
	}
	if r.PacketsLost > 0 {
		page.Lead += fmt.Sprintf(" %s of the packets were lost, and sent again.", report.Percent(float64(r.PacketsLost)/float64(max(r.PacketsSent, r.PacketsLost))))
	}
	if r.Ping != nil {
		r.Ping.addTo(&page)
	}
	return page
}

func named(way string, series []report.Series) []report.Series {
	for i := range series {
		series[i].Name = way + ": " + series[i].Name
	}
	return series
}

// wayInterval is a second of one direction of a test both ways.
type wayInterval struct {
	cli.TransferInterval
	Reverse bool `json:"reverse"`
}

func (i wayInterval) Text(w io.Writer) {
	fmt.Fprintf(w, "%-8s ", verb(i.Reverse))
	i.TransferInterval.Text(w)
}
