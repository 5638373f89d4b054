package gen

import (
	"fmt"
	"time"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/units"
)

// Traffic is a count of packets and the rate that was measured for them.
type Traffic struct {
	Packets uint64 `json:"packets"`
	// Seconds runs from the first packet to the last. Where a delay bunched them,
	// it is no less than the flows' schedule and the link's rate allow.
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

// possible lengthens a span in which more bytes were stamped than the link can
// carry, as happens when its start is stamped late. A great excess is left alone:
// it shows that the link is faster than it is said to be.
func possible(span time.Duration, wire uint64, link units.Rate) time.Duration {
	const longestDelay = 100 * time.Millisecond
	if link > 0 {
		if least := link.TimeFor(units.Bytes(wire)); least > span && least-span < longestDelay {
			return least
		}
	}
	return span
}

func micros(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

// Sent is what a generator did. Packets includes those Dropped; the rates do not.
type Sent struct {
	Traffic
	// Requested is the average wire rate asked for; zero for max.
	Requested units.Rate `json:"requested_bps"`
	// Shortfall, if the request was not met, says by how much and why.
	Shortfall string `json:"shortfall,omitempty"`
	// LatePackets left over a millisecond after their time, the worst by WorstLate
	// microseconds. The fault is the generator's, not the path's.
	LatePackets uint64  `json:"late_packets"`
	WorstLate   float64 `json:"worst_late_us"`
	// Skipped is the seconds of delay that were not made up.
	Skipped float64 `json:"skipped_seconds"`
	// PathMTU, if not zero, is what a router said when it refused a packet as too big.
	PathMTU int `json:"path_mtu,omitempty"`
	// Sharing counts flows that use another's source port, for want of sockets.
	Sharing int `json:"flows_sharing_a_port,omitempty"`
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
	// Tuples is how many combinations of addresses, ports and VLANs its ranges make.
	Tuples uint64 `json:"tuples"`
}

func (r *run) totals() totals {
	info := r.port.Info()
	return totals{
		packets: r.ledger.last.packets, wire: r.ledger.last.wire,
		fillers: info.Fillers - r.baseline.Fillers, underruns: info.Underruns - r.baseline.Underruns,
	}
}

func (r *run) result() Sent {
	if r.rotation != nil {
		r.rotation.shareOut(r.streams)
	}
	l, totals := &r.ledger, r.totals()
	first, last := l.first, l.last
	wire, span := last.wire-uint64(last.size), l.lastLeft.Sub(l.firstLeft)
	if r.paced {
		span = max(span, last.due.Sub(first.due))
	}
	sent := Sent{
		Traffic:   measure(last.packets, wire, possible(span, wire, r.info.LinkRate)),
		Requested: r.requested(float64(first.due-r.start), float64(last.due-r.start)),
		Fillers:   totals.fillers, Underruns: totals.underruns, SpoiledTrains: r.ledger.spoiledTrains, Sharing: r.sharing,
	}
	if r.paced {
		sent.LatePackets, sent.WorstLate, sent.Skipped = l.behind+l.postponed, micros(l.worstDelay), l.made.slipped.Seconds()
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
		flow := SentFlow{Flow: i + 1, Name: s.flow.Name, Pattern: s.flow.pattern(), Packets: s.packets, WireBytes: s.wire, Tuples: s.ranges.tuples()}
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
	planned, took := l.last.due.Sub(l.first.due)-(l.last.slipped-l.first.slipped), l.lastLeft.Sub(l.firstLeft)
	// A sender that cannot keep up is mostly behind, or slips as soon as it may, again and again.
	const often = 20
	slow := l.behind >= l.last.packets/2 || l.slips >= often && l.made.slipped/time.Duration(l.slips) < r.catchUp+lateAfter/2
	switch {
	case sent.Dropped > 0 && r.linkFault() != nil:
		return fmt.Sprintf("the port dropped %d packets while its link was down", sent.Dropped)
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
		return "the run kept to its schedule, but the pattern's own gaps (random, or a part of a cycle) average less in so short a run"
	case !slow:
		return fmt.Sprintf("the sender was held up for as much as %v, by other work on its core or a busy port", l.worstDelay.Round(time.Microsecond))
	case !r.cutShort && l.slips < often && took < settling:
		return fmt.Sprintf("the run was too short to make up a delay of %v", l.worstDelay.Round(time.Microsecond))
	case !r.raw || r.info.IO == "packet":
		return "one core cannot push packets through the kernel any faster; use larger frames or --io dpdk"
	case r.refused > r.offered/16:
		return "the port took frames no faster; a virtual port is limited by the cores at its two ends"
	}
	return "one core cannot make and send frames any faster; use larger frames or --lcores 1"
}

// droppedLinkDown returns how many frames the port has dropped for want of a link.
func droppedLinkDown(p port.Port) uint64 {
	if counter, ok := ability[interface{ Drops() map[string]uint64 }](p); ok {
		return counter.Drops()["link_down"]
	}
	return 0
}

func (r *run) linkFault() error {
	if dropped := droppedLinkDown(r.port) - r.downBefore; dropped > 0 {
		return fmt.Errorf("the link went down, and %d frames could not be sent", dropped)
	}
	return nil
}

// pathFault returns an error if a router refused the run's packets as too big, and notes its MTU in sent.
func (r *run) pathFault(sent *Sent) error {
	path, ok := ability[interface{ PathMTU() int }](r.port)
	if !ok {
		return nil
	}
	if socket, ok := r.port.(socketPort); ok {
		_, _ = socket.Refusals() // It reads the errors that have come back meanwhile.
	}
	mtu := path.PathMTU()
	for _, s := range r.streams {
		if fits := mtu + s.flow.linkLen(); mtu > 0 && s.packets > 0 && s.largest() > fits {
			sent.PathMTU = mtu
			return fmt.Errorf("the path's MTU is %d, so a router refused the %d-byte frames; the largest that fits is --size %d", mtu, s.largest(), fits)
		}
	}
	return nil
}
