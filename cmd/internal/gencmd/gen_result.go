package gencmd

import (
	"errors"
	"fmt"
	"io"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/internal/report"
)

type genResult struct {
	gen.Sent
	Seed uint64 `json:"seed"`
}

// printSent fails a run in which nothing left the host.
func printSent(a *cli.App, r genResult, err error) error {
	if err == nil && r.Packets > 0 && r.Dropped == r.Packets {
		err = errors.New("every packet was dropped before it left this host; check that the link is up, and the MTU at its far end")
	}
	if r.Sharing > 0 {
		a.Notef("Warning: %s shared one source port, for want of sockets. Raise the limit with ulimit -n, or use --tx.", cli.Counted(r.Sharing, "flow"))
	}
	warnIfLate(a, &r.Sent)
	return errors.Join(err, a.Print(r))
}

func warnIfLate(a *cli.App, s *gen.Sent) {
	if note := lateNote(s); note != "" {
		a.Notef("Warning: %s", note)
	}
}

// lateNote is empty if the generator kept time.
func lateNote(s *gen.Sent) string {
	const noticeable = 1000 // microseconds
	if s.LatePackets == 0 && s.WorstLate <= noticeable {
		return ""
	}
	effect := "It made that up in bursts, which can cost packets on the path; --catch-up bounds them"
	if s.Skipped > 0 {
		effect = fmt.Sprintf("It gave up %s of sending time, so as not to send a longer burst than --catch-up allows", report.Micros(1e6*s.Skipped))
	}
	return fmt.Sprintf("gen itself was held up by as much as %s, and %s left late. %s. To avoid it, give gen an idle core with taskset.",
		report.Micros(s.WorstLate), cli.Counted(s.LatePackets, "packet"), effect)
}

func (r genResult) Text(w io.Writer) {
	writeSent(w, &r.Sent)
	if len(r.Flows) < 2 {
		return
	}
	table := report.Table{Columns: []string{"Flow", "Name", "Pattern", "Packets", "Asked, wire"}}
	for _, flow := range r.Flows {
		asked := "max"
		if flow.Requested > 0 {
			asked = flow.Requested.String()
		}
		table.Rows = append(table.Rows, []string{fmt.Sprint(flow.Flow), flow.Name, flow.Pattern, fmt.Sprint(flow.Packets), asked})
	}
	table.WriteText(w)
}

func writeSent(w io.Writer, s *gen.Sent) {
	fmt.Fprintf(w, "Sent %s\n", trafficText(s.Traffic))
	fmt.Fprintf(w, "Back end %s, pacing %s: %s, %s", s.IO, s.Pacing, cli.Counted(s.Fillers, "filler"), cli.Counted(s.Underruns, "underrun"))
	if s.SpoiledTrains > 0 {
		fmt.Fprintf(w, ", which spoiled %s", cli.Counted(s.SpoiledTrains, "train"))
	}
	if s.Requested > 0 {
		fmt.Fprintf(w, "; %s late, the worst by %s", cli.Counted(s.LatePackets, "packet"), report.Micros(s.WorstLate))
	}
	fmt.Fprintln(w)
	if s.Shortfall != "" {
		fmt.Fprintf(w, "Shortfall: %s.\n", s.Shortfall)
	}
	if s.Bounced > 0 && s.PathMTU == 0 {
		fmt.Fprintf(w, "%s came back (%s). Is the sink running?\n", cli.Counted(s.Bounced, "ICMP error"), s.Refusal)
	}
}

type genInterval struct{ gen.Interval }

func (i genInterval) Text(w io.Writer) {
	fmt.Fprintf(w, "%s  %d fillers  %d underruns\n", intervalText(i.Interval), i.Fillers, i.Underruns)
}

func intervalText(i gen.Interval) string {
	return fmt.Sprintf("%6.1f s  %10d packets  %11s  %11v wire", i.End, i.Packets, report.PPS(i.PPS), i.Wire)
}

func trafficText(t gen.Traffic) string {
	if t.Packets > 0 && t.Seconds == 0 {
		return cli.Counted(t.Packets, "packet") + " at one instant, which gives no rate"
	}
	return fmt.Sprintf("%d packets in %.3f s: %s, %v wire", t.Packets, t.Seconds, report.PPS(t.PPS), t.Wire)
}
