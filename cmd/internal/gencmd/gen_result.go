package gencmd

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
)

type genResult struct {
	gen.Sent
	Seed uint64 `json:"seed"`
}

// printSent fails a run in which nothing left the host.
func printSent(a *cli.App, r genResult, err error) error {
	if err == nil && r.Packets > 0 && r.Dropped == r.Packets {
		err = errors.New("every packet was dropped before it left this host")
	}
	return errors.Join(err, a.Print(r))
}

func (r genResult) Text(w io.Writer) {
	fmt.Fprintf(w, "Sent %s\n", trafficText(r.Traffic))
	fmt.Fprintf(w, "Back end %s, pacing %s: %s, %s", r.IO, r.Pacing, cli.Counted(r.Fillers, "filler"), cli.Counted(r.Underruns, "underrun"))
	if r.SpoiledTrains > 0 {
		fmt.Fprintf(w, ", which spoiled %s", cli.Counted(r.SpoiledTrains, "train"))
	}
	fmt.Fprintln(w)
	if r.Shortfall != "" {
		fmt.Fprintf(w, "Shortfall: %s.\n", r.Shortfall)
	}
	if r.Bounced > 0 {
		fmt.Fprintf(w, "%s came back (%s). Is the sink running?\n", cli.Counted(r.Bounced, "ICMP error"), r.Refusal)
	}
	if len(r.Flows) < 2 {
		return
	}
	rows := [][]string{{"Flow", "Name", "Pattern", "Packets", "Asked, wire"}}
	for _, flow := range r.Flows {
		asked := "max"
		if flow.Requested > 0 {
			asked = flow.Requested.String()
		}
		rows = append(rows, []string{fmt.Sprint(flow.Flow), report.Clean(flow.Name), flow.Pattern, fmt.Sprint(flow.Packets), asked})
	}
	writeFlowTable(w, rows)
}

type genInterval struct{ gen.Interval }

func (i genInterval) Text(w io.Writer) {
	fmt.Fprintf(w, "%s  %d fillers  %d underruns\n", intervalText(i.Interval), i.Fillers, i.Underruns)
}

func intervalText(i gen.Interval) string {
	return fmt.Sprintf("%6.1f s  %10d packets  %11s  %11v wire", i.End, i.Packets, ppsText(i.PPS), i.Wire)
}

func trafficText(t gen.Traffic) string {
	if t.Packets > 0 && t.Seconds == 0 {
		return cli.Counted(t.Packets, "packet") + " at one instant, which gives no rate"
	}
	return fmt.Sprintf("%d packets in %.3f s: %s, %v wire", t.Packets, t.Seconds, ppsText(t.PPS), t.Wire)
}

func ppsText(pps float64) string { return strings.Replace(units.Rate(pps).String(), "b/s", "pps", 1) }

func writeFlowTable(w io.Writer, rows [][]string) {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table)
	for _, row := range rows {
		fmt.Fprintln(table, strings.Join(row, "\t"))
	}
	_ = table.Flush()
}
