package edgecmd

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/engine/edge"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
)

// edgeResult covers the whole run or one interval. Counts are from the start;
// the rates of lanes and classes are means over the time covered.
type edgeResult struct {
	Seconds   float64  `json:"seconds"`
	IO        string   `json:"io"`
	Up        edgeLane `json:"up"`
	Down      edgeLane `json:"down"`
	Tracked   int      `json:"tracked"`
	Refused   uint64   `json:"refused"`
	HostDrops uint64   `json:"host_drops"`
}

type edgeLane struct {
	Capacity units.Rate  `json:"capacity_bps"`
	Wire     units.Rate  `json:"wire_bps"`
	Packets  uint64      `json:"packets"`
	Lowered  uint64      `json:"windows_lowered"`
	Marked   uint64      `json:"segments_marked"`
	Classes  []edgeClass `json:"classes"`
	Flows    []edgeFlow  `json:"flows"`
}

type edgeClass struct {
	Name  string      `json:"name"`
	Share float64     `json:"share"`
	Wire  units.Rate  `json:"wire_bps"`
	Bytes units.Bytes `json:"wire_bytes"`
}

type edgeFlow struct {
	From     string      `json:"from"`
	To       string      `json:"to"`
	VLAN     uint16      `json:"vlan"`
	Class    string      `json:"class"`
	Wire     units.Rate  `json:"wire_bps"`
	Allotted units.Rate  `json:"allotted_bps"`
	Window   units.Bytes `json:"window_bytes"`
	RTT      float64     `json:"rtt_ms"`
	BaseRTT  float64     `json:"rtt_min_ms"`
	// Control is "window" or "ecn".
	Control string `json:"control"`
}

type edgeReporter struct {
	controller *edge.Edge
	io         string
	start      time.Time
}

func (r edgeReporter) total() edgeResult {
	return r.between(edge.Stats{}, r.controller.Stats(), time.Since(r.start))
}

func (r edgeReporter) every(ctx context.Context, interval time.Duration, emit func(cli.Result)) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	var before edge.Stats
	for last := r.start; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			now, stats := time.Now(), r.controller.Stats()
			emit(r.between(before, stats, now.Sub(last)))
			before, last = stats, now
		}
	}
}

func (r edgeReporter) between(before, after edge.Stats, elapsed time.Duration) edgeResult {
	return edgeResult{
		Seconds: time.Since(r.start).Seconds(), IO: r.io,
		Up:      newEdgeLane(before.Lanes[edge.Up], after.Lanes[edge.Up], elapsed),
		Down:    newEdgeLane(before.Lanes[edge.Down], after.Lanes[edge.Down], elapsed),
		Tracked: after.Tracked, Refused: after.Refused, HostDrops: after.HostDrops,
	}
}

func newEdgeLane(before, after edge.LaneStats, elapsed time.Duration) edgeLane {
	lane := edgeLane{
		Capacity: after.Capacity, Wire: units.RateOf(after.Bytes-before.Bytes, elapsed),
		Packets: after.Frames, Lowered: after.Lowered, Marked: after.Marked, Flows: []edgeFlow{},
	}
	for i, c := range after.Classes {
		moved := c.Bytes
		if i < len(before.Classes) {
			moved -= before.Classes[i].Bytes
		}
		lane.Classes = append(lane.Classes, edgeClass{c.Name, c.Share, units.RateOf(moved, elapsed), c.Bytes})
	}
	for _, f := range after.Flows {
		control := "window"
		if f.ECN {
			control = "ecn"
		}
		lane.Flows = append(lane.Flows, edgeFlow{
			f.From.String(), f.To.String(), f.VLAN, f.Class, f.Rate, f.Allotted, f.Window, f.RTT.Seconds() * 1e3, f.BaseRTT.Seconds() * 1e3, control,
		})
	}
	return lane
}

func (r edgeResult) Text(w io.Writer) {
	fmt.Fprintf(w, "%.1f s: %d connections tracked, %d refused by a full table, %d frames dropped by this host\n",
		r.Seconds, r.Tracked, r.Refused, r.HostDrops)
	r.Up.Text(w, edge.Up)
	r.Down.Text(w, edge.Down)
}

func (l edgeLane) Text(w io.Writer, d edge.Direction) {
	capacity := "a capacity not yet known"
	if l.Capacity > 0 {
		capacity = l.Capacity.String()
	}
	fmt.Fprintf(w, "%-4v %v (wire) of %s; %d frames, %d windows lowered, %d segments marked\n", d, l.Wire, capacity, l.Packets, l.Lowered, l.Marked)
	for _, c := range l.Classes {
		if len(l.Classes) > 1 && c.Bytes > 0 {
			fmt.Fprintf(w, "  class %s (%.3g%%): %v\n", report.Clean(c.Name), 100*c.Share, c.Wire)
		}
	}
	for _, f := range l.Flows {
		fmt.Fprintf(w, "  %s > %s: %v of %v by %s, window %v, RTT %.1f ms (least %.1f)\n", f.From, f.To, f.Wire, f.Allotted, f.Control, f.Window, f.RTT, f.BaseRTT)
	}
}
