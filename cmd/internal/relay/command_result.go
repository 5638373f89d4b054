package relay

import (
	"fmt"
	"io"
	"time"

	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
)

type linkResult struct {
	Emulated bool          `json:"emulated"`
	Seconds  float64       `json:"seconds"`
	Forward  linkDirection `json:"forward"`
	Reverse  linkDirection `json:"reverse"`
}

type linkDirection struct {
	From       string     `json:"from"`
	To         string     `json:"to"`
	Packets    uint64     `json:"packets"`
	Wire       units.Rate `json:"wire_bps"`
	Overflowed uint64     `json:"overflowed"`
	Lost       uint64     `json:"lost"`
	Fillers    uint64     `json:"fillers"`
	QueueMean  float64    `json:"queue_delay_mean_ms"`
	QueueMax   float64    `json:"queue_delay_max_ms"`
	HostDrops  uint64     `json:"host_drops"`
	Late       uint64     `json:"late"`
	LateMean   float64    `json:"late_mean_ms"`
	LateMax    float64    `json:"late_max_ms"`
}

func newLinkResult(path *Relay, first, second string, elapsed time.Duration) linkResult {
	direction := func(from, to string, s Stats) linkDirection {
		return linkDirection{
			From: from, To: to, Packets: s.Frames, Wire: units.RateOf(s.WireBytes, elapsed),
			Overflowed: s.Overflowed, Lost: s.Lost, Fillers: s.Fillers,
			QueueMean: s.QueueMean.Seconds() * 1e3, QueueMax: s.QueueMax.Seconds() * 1e3,
			HostDrops: s.HostDrops, Late: s.LateFrames,
			LateMean: s.LateMean.Seconds() * 1e3, LateMax: s.LateMax.Seconds() * 1e3,
		}
	}
	forward, reverse := path.Stats()
	return linkResult{true, elapsed.Seconds(), direction(first, second, forward), direction(second, first, reverse)}
}

func (r linkResult) Text(w io.Writer) {
	fmt.Fprintf(w, "Emulated link, %.1f s\n", r.Seconds)
	for _, d := range []linkDirection{r.Forward, r.Reverse} {
		fmt.Fprintf(w, "%s to %s: %d frames, %v (wire)\n", report.Clean(d.From), report.Clean(d.To), d.Packets, d.Wire)
		fmt.Fprintf(w, "  the model  %d overflowed, %d lost, %d fillers removed; queue delay mean %.2f ms, max %.2f ms\n",
			d.Overflowed, d.Lost, d.Fillers, d.QueueMean, d.QueueMax)
		fmt.Fprintf(w, "  this host  %d dropped, %d over %v late; lateness mean %.3f ms, max %.3f ms\n",
			d.HostDrops, d.Late, Late, d.LateMean, d.LateMax)
	}
}
