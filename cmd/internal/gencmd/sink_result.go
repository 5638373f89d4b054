package gencmd

import (
	"cmp"
	"fmt"
	"io"
	"slices"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/internal/report"
)

type sinkResult struct {
	gen.Received
	intervals []gen.Interval
}

// lossText says "at least" if the end of a flow is unknown.
func (r sinkResult) lossText() string {
	text := fmt.Sprintf("%d (%s)", r.Lost, report.Percent(r.LossRatio))
	if !r.EndSeen {
		return "at least " + text
	}
	return text
}

func (r sinkResult) Text(w io.Writer) {
	fmt.Fprintf(w, "Received %s\n", trafficText(r.Traffic))
	fmt.Fprintf(w, "Lost %s, late %d, duplicates %d; %d fillers, %d other packets", r.lossText(), r.Late, r.Duplicates, r.Fillers, r.Other)
	if r.OtherPPS > 0 {
		fmt.Fprintf(w, " at %s, %v wire", report.PPS(r.OtherPPS), r.OtherWire)
	}
	fmt.Fprintln(w)
	if e := r.GapError; e != nil {
		fmt.Fprintf(w, "Gap error: median %s, 90%% %s, 99%% %s, 99.9%% %s, worst %s\n",
			report.Micros(e.Median), report.Micros(e.P90), report.Micros(e.P99), report.Micros(e.P999), report.Micros(e.Max))
	}
	fmt.Fprintf(w, "Back end %s, timestamps %s\n", r.IO, r.Timestamps)
	for _, note := range r.notes() {
		fmt.Fprintln(w, report.Clean(note))
	}
	if len(r.Flows) > 0 {
		r.table().WriteText(w)
	}
}

// failure is an error if a generator's summary came, but none of its packets.
func (r sinkResult) failure() error {
	if r.Packets > 0 || len(r.Flows) == 0 {
		return nil
	}
	largest := slices.MaxFunc(r.Flows, func(a, b gen.ReceivedFlow) int { return cmp.Compare(a.Largest, b.Largest) }).Largest
	const link, summaryFrame = 18, 600
	if largest <= summaryFrame {
		return fmt.Errorf("none of the %d packets came, though the generator's summary did; check any filter on the way", r.Lost)
	}
	return fmt.Errorf("none of the %d packets came, though the generator's small summary did; the path's MTU is probably below the %d that their %d-byte frames need, so lower gen's --size",
		r.Lost, largest-link, largest)
}

func (r sinkResult) notes() (notes []string) {
	switch {
	case r.Packets == 0 && r.Lost == 0:
		notes = append(notes, "Nothing came from a generator. Check its --to and --port, and any firewall or small MTU between.")
	case !r.EndSeen:
		notes = append(notes, "The generator's closing summary did not come, so loss after the last packet is not counted. Let gen finish first, or compare the packets at the two ends.")
	}
	if r.Overflows > 0 {
		notes = append(notes, overflowNote(r.Overflows, r.IO))
	}
	if r.Unlisted > 0 {
		notes = append(notes, fmt.Sprintf("The limit is 4096 flows. The %d packets of later ones are in the totals, but not in the table; to send more flows, give gen a range.", r.Unlisted))
	}
	if r.Pauses > 0 {
		notes = append(notes, fmt.Sprintf("Warning: %s came. Flow control holds senders back and hides loss; turn it off on the switch port.", cli.Counted(r.Pauses, "real PAUSE frame")))
	}
	return notes
}

func overflowNote(overflows uint64, io string) string {
	fix := "Give the receiver an idle core with taskset, or use --io dpdk."
	switch io {
	case "udp":
		fix = "Allow it a larger buffer (sudo sysctl -w net.core.rmem_max=33554432), give it an idle core with taskset, or use --io dpdk."
	case "dpdk":
		fix = "Give receiving a core of its own with --lcores 2, or lower the rate."
	}
	return fmt.Sprintf("This host had no room for arrivals %d times, so some loss is its own and not the path's. %s", overflows, fix)
}

func (r sinkResult) table() report.Table {
	t := report.Table{Title: "Flows", Columns: []string{"Flow", "From", "Packets", "Wire rate", "Lost", "Late", "Duplicates", "Jitter", "Delay range", "Gap error", "99%"}}
	for _, f := range r.Flows {
		name, from, median, tail := fmt.Sprint(f.Flow), f.From.String(), "-", "-"
		if f.Name != "" && f.Name != name {
			name += " " + f.Name
		}
		if f.Packets == 0 {
			from = f.From.Addr().String()
		}
		if f.Via != "" {
			from += " " + f.Via
		}
		if f.DSCP != 0 {
			from += fmt.Sprintf(" DSCP %d", f.DSCP)
		}
		if f.GapError != nil {
			median, tail = report.Micros(f.GapError.Median), report.Micros(f.GapError.P99)
		}
		t.Rows = append(t.Rows, []string{
			name, from, fmt.Sprint(f.Packets), f.Wire.String(), fmt.Sprint(f.Lost), fmt.Sprint(f.Late),
			fmt.Sprint(f.Duplicates), report.Micros(f.Jitter), report.Micros(f.DelayRange), median, tail,
		})
	}
	return t
}

type sinkInterval struct{ gen.Interval }

func (i sinkInterval) Text(w io.Writer) {
	fmt.Fprintf(w, "%s  %d lost  %d late  %d duplicates", intervalText(i.Interval), i.Lost, i.Late, i.Duplicates)
	if i.Other > 0 {
		fmt.Fprintf(w, "  %d other at %v", i.Other, i.OtherWire)
	}
	fmt.Fprintln(w)
}
