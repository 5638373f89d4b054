package gen

import (
	"fmt"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// Traffic is a count of packets and the rate that was measured for them.
type Traffic struct {
	Packets uint64 `json:"packets"`
	// Seconds runs from the first packet to the last.
	Seconds float64    `json:"seconds"`
	PPS     float64    `json:"pps"`
	Wire    units.Rate `json:"wire_bps"`
}

// measure takes the wire bytes of all packets but the last, whose gap is not in the span.
func measure(packets, wire uint64, span time.Duration) Traffic {
	t := Traffic{Packets: packets, Seconds: max(span, 0).Seconds()}
	if span > 0 {
		t.PPS, t.Wire = float64(packets-1)/t.Seconds, units.RateOf(units.Bytes(wire), span)
	}
	return t
}

// Sent is what a generator did. Packets includes those Dropped; the rates do not.
type Sent struct {
	Traffic
	// Requested is the average wire rate asked for; zero for max.
	Requested units.Rate `json:"requested_bps"`
	// Shortfall, if the request was not met, says by how much and why.
	Shortfall string `json:"shortfall,omitempty"`
	// Dropped counts packets that this host refused; Bounced, ICMP errors that came back.
	Dropped uint64 `json:"dropped"`
	Bounced uint64 `json:"bounced"`
	// Refusal is the reason for the latest of either.
	Refusal       string     `json:"refusal,omitempty"`
	Fillers       uint64     `json:"fillers"`
	Underruns     uint64     `json:"underruns"`
	SpoiledTrains uint64     `json:"spoiled_trains"`
	IO            string     `json:"io"`
	Pacing        string     `json:"pacing"`
	Flows         []SentFlow `json:"flows"`
}

// SentFlow is one flow's part of a run.
type SentFlow struct {
	// Flow is the number by which the sink knows it.
	Flow      int        `json:"flow"`
	Name      string     `json:"name"`
	Pattern   string     `json:"pattern"`
	Packets   uint64     `json:"packets"`
	WireBytes uint64     `json:"wire_bytes"`
	Requested units.Rate `json:"requested_bps"`
}

func (r *run) totals() totals {
	info := r.port.Info()
	return totals{
		packets: r.ledger.last.packets, wire: r.ledger.last.wire,
		fillers: info.Fillers - r.baseline.Fillers, underruns: info.Underruns - r.baseline.Underruns,
	}
}

func (r *run) result() Sent {
	first, last, totals := r.ledger.first, r.ledger.last, r.totals()
	sent := Sent{
		Traffic:   measure(last.packets, last.wire-uint64(last.size), last.left.Sub(first.left)),
		Requested: r.requested(float64(first.due-r.start), float64(last.due-r.start)),
		Fillers:   totals.fillers, Underruns: totals.underruns, SpoiledTrains: r.ledger.spoiledTrains,
	}
	if socket, ok := r.port.(socketPort); ok {
		var reason error
		if sent.Bounced, reason = socket.Refusals(); reason != nil {
			sent.Refusal = reason.Error()
		}
	}
	info := r.port.Info()
	sent.IO, sent.Pacing = info.IO, info.Pacing
	if sent.Dropped = min(info.SendDrops-r.baseline.SendDrops-sent.Bounced, sent.Packets); sent.Dropped > 0 {
		kept := 1 - float64(sent.Dropped)/float64(sent.Packets)
		sent.PPS, sent.Wire = sent.PPS*kept, sent.Wire*units.Rate(kept)
	}
	for i, s := range r.streams {
		flow := SentFlow{Flow: i + 1, Name: s.flow.Name, Pattern: s.flow.pattern(), Packets: s.packets, WireBytes: s.wire}
		if r.paced {
			flow.Requested = s.rate
		}
		sent.Flows = append(sent.Flows, flow)
	}
	if cause := r.cause(&sent); cause != "" && sent.Requested > 0 {
		sent.Shortfall = fmt.Sprintf("reached %.1f%% of the %v asked for: %s", 100*sent.Wire/sent.Requested, sent.Requested, cause)
	} else {
		sent.Shortfall = cause
	}
	return sent
}

// cause says why the run fell short, if it did.
func (r *run) cause(sent *Sent) string {
	const tolerance = 0.005
	// In less time than this, one stall looks the same as a slow sender.
	const settling = 100 * time.Millisecond
	l := &r.ledger
	planned, took := l.last.due.Sub(l.first.due), l.last.left.Sub(l.first.left)
	switch {
	case sent.Dropped > 0 && sent.Refusal != "":
		return fmt.Sprintf("this host dropped %d packets (%s)", sent.Dropped, sent.Refusal)
	case sent.Dropped > 0:
		return fmt.Sprintf("the port dropped %d packets", sent.Dropped)
	case !r.paced || sent.Seconds == 0:
		return ""
	case !r.cutShort && float64(took) <= float64(planned)*(1+tolerance):
		if sent.Wire >= sent.Requested*(1-2*tolerance) {
			return ""
		}
		return "every packet left on time, but the pattern's own gaps (random, or a part of a cycle) average less in so short a run"
	case l.behind < l.reported/2:
		return fmt.Sprintf("the sender was held up for as much as %v, by other work on its core or a busy port", l.worstDelay.Round(time.Microsecond))
	case !r.cutShort && took < settling:
		return fmt.Sprintf("the run was too short to make up a delay of %v", l.worstDelay.Round(time.Microsecond))
	case !r.raw:
		return "one core cannot push packets through the kernel any faster; use larger frames or --io dpdk"
	case r.refused > r.offered/16:
		return "the port took frames no faster; a virtual port is limited by the cores at its two ends"
	}
	return "one core cannot make and send frames any faster; use larger frames or --lcores 1"
}
