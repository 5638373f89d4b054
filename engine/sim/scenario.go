package sim

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/tomlfile"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/congestion"
)

// Scenario is one run, as a scenario file describes it. Zero values take the
// defaults: one rapid flow for 10 s across 10 Gb/s, with MTU 9000, a 2 MB buffer
// and an RTT of 30 ms.
type Scenario struct {
	// Hop is the path if Hops is empty.
	Hop
	Hops  []Hop  `toml:"hop"`
	Flows []Flow `toml:"flow"`

	Time time.Duration `toml:"time"`
	// Interval is the length of each Result.Intervals; the default is a hundredth of Time.
	Interval time.Duration `toml:"interval"`
	Seed     uint64        `toml:"seed"`
	MTU      int           `toml:"mtu"`
	// RTT is that of flows that name none. If hops have delays, the default is their sum both ways.
	RTT time.Duration `toml:"rtt"`
	// Batch is the hosts' transport.Config.Batch.
	Batch time.Duration `toml:"batch"`
	// Coalesce and StampJitter are the receivers' link.Receiver. SendJitter is the
	// mean of an exponential lateness of each packet, unknown to its sender.
	Coalesce    time.Duration `toml:"coalesce"`
	StampJitter time.Duration `toml:"stamp_jitter"`
	SendJitter  time.Duration `toml:"send_jitter"`

	// Reorder is the chance that a data packet is held up for up to ReorderBy
	// (by default 3 ms), and Duplicate that it arrives twice. The reverse ones are for ACKs.
	Reorder          float64       `toml:"reorder"`
	Duplicate        float64       `toml:"duplicate"`
	ReverseReorder   float64       `toml:"reverse_reorder"`
	ReverseDuplicate float64       `toml:"reverse_duplicate"`
	ReorderBy        time.Duration `toml:"reorder_by"`
	// Sender and Receiver describe the hosts of every flow.
	Sender   Host `toml:"sender"`
	Receiver Host `toml:"receiver"`
}

// Hop is a link.Hop in both directions. The way back has the same rate, delay
// and buffer, and nothing else but what the Reverse fields give it.
type Hop struct {
	Rate        units.Rate    `toml:"rate"`
	Delay       time.Duration `toml:"delay"`
	Buffer      units.Bytes   `toml:"buffer"`
	Loss        float64       `toml:"loss"`
	ReverseRate units.Rate    `toml:"reverse_rate"`
	ReverseLoss float64       `toml:"reverse_loss"`
	ShaperBurst units.Bytes   `toml:"shaper_burst"`
	// PolicerBurst defaults to 10 ms at PolicerRate, and at least ten packets.
	PolicerRate  units.Rate  `toml:"policer_rate"`
	PolicerBurst units.Bytes `toml:"policer_burst"`
	// Cross is a link.Pattern or "web". CrossRate defaults to a quarter of Rate.
	Cross     string     `toml:"cross"`
	CrossRate units.Rate `toml:"cross_rate"`
	Steps     []Step     `toml:"step"`

	// These are as in link.Hop. JitterHold serves both directions.
	CoDel          time.Duration `toml:"codel"`
	LossRun        float64       `toml:"loss_run"`
	Jitter         time.Duration `toml:"jitter"`
	JitterHold     time.Duration `toml:"jitter_hold"`
	Slot           time.Duration `toml:"slot"`
	ReverseLossRun float64       `toml:"reverse_loss_run"`
	ReverseJitter  time.Duration `toml:"reverse_jitter"`
	ReverseSlot    time.Duration `toml:"reverse_slot"`
	Reroutes       []Reroute     `toml:"reroute"`
	// A trace takes the place of the rate, which becomes its mean. One that is
	// nil is read from its file, if that is named.
	Trace, ReverseTrace *link.Trace
	TraceFile           tomlfile.Path `toml:"trace"`
	ReverseTraceFile    tomlfile.Path `toml:"reverse_trace"`
}

// Reroute adds to a hop's forward delay from a time on. By may be negative.
type Reroute struct {
	At time.Duration `toml:"at"`
	By Shift         `toml:"by"`
}

// Shift is a length of time that may be negative, such as "-10ms".
type Shift time.Duration

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Shift) UnmarshalText(text []byte) error {
	d, err := time.ParseDuration(strings.NewReplacer(" ", "", "−", "-").Replace(string(text)))
	if err != nil {
		return fmt.Errorf("%q is not a time such as 15ms or -2s", text)
	}
	*s = Shift(d)
	return nil
}

// Step changes a hop's rate in the forward direction.
type Step struct {
	At   time.Duration `toml:"at"`
	Rate units.Rate    `toml:"rate"`
}

// Flow is a connection that always has data to send.
type Flow struct {
	CC    string `toml:"cc"`
	Share string `toml:"share"`
	// Flows that name one Group are coupled, as the sessions of cp --parallel are.
	Group string `toml:"group"`
	// The connection is made beforehand; Start and Stop bound its data.
	Start time.Duration `toml:"start"`
	Stop  time.Duration `toml:"stop"`
	RTT   time.Duration `toml:"rtt"`
	// FirstHop and LastHop, counted from one, keep it to a part of the path.
	FirstHop int  `toml:"first_hop"`
	LastHop  int  `toml:"last_hop"`
	Reverse  bool `toml:"reverse"`
	// MaxRate is a cap. LinkRate is the sender's own link; by default it has no limit.
	MaxRate  units.Rate `toml:"max_rate"`
	LinkRate units.Rate `toml:"link_rate"`

	// These are congestion.Paper.
	Tau    time.Duration `toml:"tau"`
	Eta    float64       `toml:"eta"`
	Gamma  int           `toml:"gamma"`
	Train  int           `toml:"train"`
	NoBASS bool          `toml:"no_bass"`
}

const (
	defaultRate = 10 * units.Gbps
	defaultRTT  = 30 * time.Millisecond
	defaultTime = 10 * time.Second
	webPattern  = "web"

	defaultReorderBy = 3 * time.Millisecond
)

// Bottleneck returns the hop with the lowest rate, or the first that has a trace.
func (s *Scenario) Bottleneck() *Hop {
	narrowest := &s.Hop
	for i := range s.Hops {
		if s.Hops[i].Trace != nil || s.Hops[i].TraceFile != "" {
			return &s.Hops[i]
		}
		if i == 0 || cmp.Or(s.Hops[i].Rate, defaultRate) < cmp.Or(narrowest.Rate, defaultRate) {
			narrowest = &s.Hops[i]
		}
	}
	return narrowest
}

// withDefaults returns a copy with every default written out, the path in Hops
// and its traces read.
func (s Scenario) withDefaults() (Scenario, error) {
	keyed := s
	if s.Reorder > 0 || s.ReverseReorder > 0 {
		s.ReorderBy = cmp.Or(s.ReorderBy, defaultReorderBy)
	}
	s.Time, s.MTU = cmp.Or(s.Time, defaultTime), cmp.Or(s.MTU, packet.MaxMTU)
	s.Interval = cmp.Or(s.Interval, max(s.Time/100, 1))
	if s.Hops = slices.Clone(s.Hops); len(s.Hops) == 0 {
		s.Hops, s.Hop = []Hop{s.Hop}, Hop{}
	}
	for i := range s.Hops {
		if key, err := s.Hops[i].loadTraces(); err != nil {
			return s, tomlfile.Invalid(keyed.hopPrefix(i)+key, "%w", err)
		}
		s.Hops[i] = s.Hops[i].withDefaults(s.MTU)
	}
	if s.Flows = slices.Clone(s.Flows); len(s.Flows) == 0 {
		s.Flows = []Flow{{}}
	}
	for i := range s.Flows {
		f := &s.Flows[i]
		f.CC, f.Stop = cmp.Or(f.CC, congestion.Default), min(cmp.Or(f.Stop, s.Time), s.Time)
		f.FirstHop, f.LastHop = cmp.Or(f.FirstHop, 1), cmp.Or(f.LastHop, len(s.Hops))
		f.RTT = cmp.Or(f.RTT, s.RTT, 2*s.delay(f), defaultRTT)
	}
	// A route can only lose delay that its hop has, so the hop takes that much of the RTT.
	for i := range s.Hops {
		var detour time.Duration
		for _, reroute := range s.Hops[i].Reroutes {
			if detour += time.Duration(reroute.By); detour < 0 {
				s.Hops[i].Delay = max(s.Hops[i].Delay, -detour)
			}
		}
	}
	return s, nil
}

// loadTraces returns the key at fault with any error.
func (h *Hop) loadTraces() (key string, err error) {
	if h.Trace == nil && h.TraceFile != "" {
		if h.Trace, err = link.LoadTrace(string(h.TraceFile)); err != nil {
			return "trace", err
		}
	}
	if h.ReverseTrace == nil && h.ReverseTraceFile != "" {
		h.ReverseTrace, err = link.LoadTrace(string(h.ReverseTraceFile))
	}
	return "reverse_trace", err
}

func (h Hop) withDefaults(mtu int) Hop {
	if h.Trace != nil {
		h.Rate = h.Trace.Rate()
	}
	if h.ReverseTrace != nil {
		h.ReverseRate = h.ReverseTrace.Rate()
	}
	h.Rate, h.Buffer = cmp.Or(h.Rate, defaultRate), cmp.Or(h.Buffer, link.DefaultBuffer)
	h.ReverseRate = cmp.Or(h.ReverseRate, h.Rate)
	if h.Cross = cmp.Or(h.Cross, string(link.None)); h.Cross != string(link.None) {
		h.CrossRate = cmp.Or(h.CrossRate, h.Rate/4)
	}
	if h.PolicerRate > 0 {
		h.PolicerBurst = cmp.Or(h.PolicerBurst, max(h.PolicerRate.BytesIn(10*time.Millisecond), units.Bytes(10*mtu)))
	}
	return h
}

// delay is the one-way delay of the hops that a flow crosses.
func (s *Scenario) delay(f *Flow) (sum time.Duration) {
	for i, hop := range s.Hops {
		if f.crosses(i) {
			sum += hop.Delay
		}
	}
	return sum
}

func (f *Flow) crosses(hop int) bool { return hop+1 >= f.FirstHop && hop < f.LastHop }

func (f *Flow) controller(seed uint64, group *congestion.Group) (congestion.Controller, error) {
	return congestion.New(f.CC, congestion.Options{
		Share: congestion.Share(f.Share), Seed: seed, Group: group,
		Paper: congestion.Paper{Tau: f.Tau, Eta: f.Eta, Gamma: f.Gamma, Train: f.Train, NoBASS: f.NoBASS},
	})
}

func (h *Hop) links() (forward, reverse link.Hop) {
	forward = link.Hop{
		Rate: h.Rate, Delay: h.Delay, Buffer: h.Buffer, Loss: h.Loss, Burst: h.ShaperBurst,
		Policer: link.Policer{Rate: h.PolicerRate, Burst: h.PolicerBurst},
		Trace:   h.Trace, CoDel: h.CoDel, LossRun: h.LossRun, Jitter: h.Jitter, JitterHold: h.JitterHold, Slot: h.Slot,
	}
	if h.Cross != webPattern {
		forward.Cross = link.Cross{Pattern: link.Pattern(h.Cross), Rate: h.CrossRate}
	}
	for _, step := range h.Steps {
		forward.Steps = append(forward.Steps, link.Step(step))
	}
	for _, reroute := range h.Reroutes {
		forward.Reroutes = append(forward.Reroutes, link.Reroute{At: reroute.At, By: time.Duration(reroute.By)})
	}
	return forward, link.Hop{
		Rate: h.ReverseRate, Delay: h.Delay, Buffer: h.Buffer, Loss: h.ReverseLoss, Trace: h.ReverseTrace,
		LossRun: h.ReverseLossRun, Jitter: h.ReverseJitter, JitterHold: h.JitterHold, Slot: h.ReverseSlot,
	}
}
