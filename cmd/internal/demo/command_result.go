package demo

import (
	"fmt"
	"io"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/probe"
	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
)

type demoResult struct {
	Emulated   bool   `json:"emulated"`
	IO         string `json:"io"`
	Pacing     string `json:"pacing"`
	Timestamps string `json:"timestamps"`
	Fillers    uint64 `json:"fillers"`
	Underruns  uint64 `json:"underruns"`

	Available     units.Rate `json:"available_bps"`
	Low           units.Rate `json:"low_bps"`
	High          units.Rate `json:"high_bps"`
	TrueAvailable units.Rate `json:"true_available_bps"`

	CC          string      `json:"cc"`
	Bytes       units.Bytes `json:"bytes"`
	Seconds     float64     `json:"seconds"`
	Goodput     units.Rate  `json:"goodput_bps"`
	PacketsSent int64       `json:"packets_sent"`
	PacketsLost int64       `json:"packets_lost"`
	Verified    bool        `json:"verified"`
	// RealSeconds is the whole run by this machine's clock; Seconds is on the wire's.
	RealSeconds float64 `json:"real_seconds"`

	run    Result
	config Config
}

func newDemoResult(run Result, config Config, cc string, took time.Duration) demoResult {
	return demoResult{
		Emulated: true, IO: run.Port.IO, Pacing: run.Port.Pacing, Timestamps: run.Port.Stamp.String(),
		Fillers: run.Fillers, Underruns: run.Port.Underruns,
		Available: run.Probe.Available, Low: run.Probe.Low, High: run.Probe.High, TrueAvailable: run.TrueAvailable,
		CC: cc, Bytes: run.Copy.Bytes, Seconds: run.Copy.Elapsed.Seconds(), Goodput: units.RateOf(run.Copy.Bytes, run.Copy.Elapsed),
		PacketsSent: run.Copy.Sending.Packets, PacketsLost: run.Copy.Sending.Lost, Verified: run.Copy.Verified,
		RealSeconds: took.Seconds(), run: run, config: config,
	}
}

func (r demoResult) settings() []report.Fact {
	cross := "no cross traffic"
	if c := r.config.Cross; c.Pattern != link.None {
		cross = fmt.Sprintf("%v of %s cross traffic", c.Rate, c.Pattern)
	}
	ports := "UDP sockets on loopback, with no fillers"
	if r.IO == "dpdk" {
		ports = fmt.Sprintf("DPDK net_ring, with %d PAUSE fillers and %d underruns", r.Fillers, r.Underruns)
	}
	return []report.Fact{
		{Name: "Emulated path", Value: fmt.Sprintf("%v wire, RTT %v, MTU %d, %s", Rate, r.config.RTT, r.run.Copy.Sending.MTU, cross)},
		{Name: "Ports", Value: ports},
	}
}

func (r demoResult) estimate() string {
	if r.run.Probe.AtLeast {
		return "at least " + r.Available.String()
	}
	return r.Available.String()
}

func (r demoResult) verdict() string {
	if r.Verified {
		return "verified"
	}
	return "DIFFERS from the original"
}

func (r demoResult) clockNote() string {
	return fmt.Sprintf("Times and rates are on the emulated wire's clock; the run took %.1f s of real time.", r.RealSeconds)
}

func (r demoResult) Text(w io.Writer) {
	line := func(name, format string, args ...any) {
		fmt.Fprintf(w, "%-15s%s\n", name, fmt.Sprintf(format, args...))
	}
	for _, fact := range r.settings() {
		line(fact.Name, "%s", fact.Value)
	}
	fmt.Fprintln(w)
	line("Estimate", "%s available (wire), from %v of probes in %.0f ms", r.estimate(), r.run.Probe.Bytes, cli.Millis(r.run.Probe.Elapsed))
	line("Truth", "%v available (wire); the estimate is off by %+.1f%%", r.TrueAvailable, 100*float64(r.Available/r.TrueAvailable-1))
	line("Transfer", "%v goodput under %s, %d of %d packets lost", r.Goodput, r.CC, r.PacketsLost, r.PacketsSent)
	line("File", "%v in %.3f s, %s", r.Bytes, r.Seconds, r.verdict())
	fmt.Fprintf(w, "\n%s\n", r.clockNote())
}

func (r demoResult) Page() report.Page {
	carried, available := report.Series{Name: "Transfer (wire)"}, report.Series{Name: "Available (wire)", Kind: report.Reference}
	for _, step := range r.run.Copy.Steps {
		carried.Add(step.End.Seconds(), float64(step.Carried))
		available.Add(step.End.Seconds(), float64(step.Available))
	}
	var sample probe.TrainSample
	for _, train := range r.run.Probe.Trains {
		sample.Consider(train)
	}
	return report.Page{
		Title: "Demo on an emulated 10G path",
		Lead:  fmt.Sprintf("The probe read %s (wire) against a true %v, and a file of %v crossed at %v goodput.", r.estimate(), r.TrueAvailable, r.Bytes, r.Goodput),
		Notes: []string{r.clockNote()},
		Figures: []report.Fact{
			{Name: "Estimate (wire)", Value: r.estimate()}, {Name: "Truth (wire)", Value: r.TrueAvailable.String()},
			{Name: "Goodput", Value: r.Goodput.String()}, {Name: "File", Value: r.verdict()},
		},
		Plots: append([]report.Plot{{
			Title: "The transfer, beside what the cross traffic left",
			X:     report.Axis{Label: "Time", Unit: "s"}, Y: report.Axis{Label: "Rate", Unit: "b/s"},
			Series: []report.Series{carried, available},
		}}, sample.Plots()...),
		Settings: append(r.settings(), report.Fact{Name: "Congestion control", Value: r.CC}),
	}
}
