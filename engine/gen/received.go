package gen

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/units"
)

// Quality is what the path did to packets. Packets counts each packet once,
// late or not.
type Quality struct {
	Traffic
	// Lost packets never came. Late ones came after a successor.
	Lost       uint64  `json:"lost"`
	LossRatio  float64 `json:"loss_ratio"`
	Late       uint64  `json:"late"`
	Duplicates uint64  `json:"duplicates"`
	// EndSeen means that the generator's summary came. Without it, loss after the
	// last packet that arrived cannot be seen.
	EndSeen bool `json:"end_seen"`
	// GapError is how far the gaps between arrivals were from those that the
	// generator intended. It is nil if no flow was paced.
	GapError *Distribution `json:"gap_error_us"`
}

// Received is what a sink saw.
type Received struct {
	Quality
	Fillers uint64 `json:"fillers"`
	// Pauses counts real flow-control frames.
	Pauses uint64 `json:"pauses"`
	// Other counts packets that no generator marked. OtherPPS and OtherWire are their rates.
	Other     uint64     `json:"other_packets"`
	OtherPPS  float64    `json:"other_pps"`
	OtherWire units.Rate `json:"other_wire_bps"`
	// Unlisted counts those of Packets whose flows came after the first 4096, and
	// are not in Flows. Their duplicates and their order are not checked.
	Unlisted uint64 `json:"unlisted_packets"`
	// Overflows counts the times that this host had no room for an arrival.
	Overflows  uint64         `json:"overflows"`
	IO         string         `json:"io"`
	Timestamps string         `json:"timestamps"`
	Flows      []ReceivedFlow `json:"flows"`
}

// ReceivedFlow is one flow of one generator's run.
type ReceivedFlow struct {
	Flow int `json:"flow"`
	// Name, and the Largest frame that was sent, come from the summary.
	Name    string         `json:"name,omitempty"`
	Largest int            `json:"largest_frame,omitempty"`
	From    netip.AddrPort `json:"from"`
	// To, VLAN, DSCP and Via, the tags and tunnels around the packets, are seen only on a raw port.
	To   netip.AddrPort `json:"to,omitzero"`
	VLAN uint16         `json:"vlan,omitempty"`
	DSCP uint8          `json:"dscp,omitempty"`
	Via  string         `json:"via,omitempty"`
	Quality
	// Jitter is that of RFC 3550; DelayRange, the highest one-way delay less the
	// lowest. Both are in microseconds.
	Jitter     float64 `json:"jitter_us"`
	DelayRange float64 `json:"delay_range_us"`

	identity uint32
}

func lossRatio(lost, received uint64) float64 {
	return float64(lost) / max(float64(lost)+float64(received), 1)
}

func (t *tally) totals(ports []port.Port) totals {
	sum := totals{
		packets: t.unmetered.packets, wire: t.unmetered.wire, fillers: t.fillers,
		other: t.other.packets, otherWire: t.other.wire, delay: t.delay, samples: t.samples,
	}
	for _, m := range t.meters {
		sum.packets += m.packets
		sum.wire += m.wire
		sum.lost += m.lost(t.listening, t.endings.flows[m.identity])
		sum.late += m.late
		sum.duplicates += m.duplicates
	}
	var unseen uint64
	for identity, end := range t.endings.flows {
		if t.missed(identity, end) {
			unseen += end.packets
		}
	}
	sum.lost += unseen - min(t.unmetered.packets, unseen)
	for _, p := range ports {
		if counter, ok := ability[interface{ FillersReceived() uint64 }](p); ok {
			sum.fillers += counter.FillersReceived()
		}
	}
	return sum
}

// missed reports whether a flow has no meter, though the sink listened throughout.
func (t *tally) missed(identity uint32, end *flowEnd) bool {
	return t.byID[identity] == nil && end.began >= t.listening
}

func (t *tally) result(ports []port.Port) Received {
	sum := t.totals(ports)
	r := Received{Fillers: sum.fillers, Pauses: t.pauses, Other: t.other.packets, Unlisted: t.unmetered.packets}
	r.Lost, r.LossRatio, r.Late, r.Duplicates, r.EndSeen = sum.lost, lossRatio(sum.lost, sum.packets), sum.late, sum.duplicates, t.ended()
	var link units.Rate
	for _, p := range ports {
		info := p.Info()
		r.IO, r.Timestamps, link = info.IO, info.Stamp.String(), info.LinkRate
		r.Overflows += info.ReceiveDrops
		if counter, ok := ability[interface{ PausesReceived() uint64 }](p); ok {
			r.Pauses += counter.PausesReceived()
		}
	}
	other := t.other.traffic(link)
	r.OtherPPS, r.OtherWire = other.PPS, other.Wire

	var gapError histogram
	all := t.unmetered
	for _, m := range t.meters {
		own := heap{m.packets, m.wire, m.began(), m.last, int(m.lastWire)}
		all.merge(own)
		flow, end := m.label, t.endings.flows[m.identity]
		flow.Traffic, flow.Late, flow.Duplicates = own.traffic(link), m.late, m.duplicates
		flow.Jitter, flow.DelayRange = float64(m.jitter>>4)/1000, float64(m.slowest-m.fastest)/1000
		if m.paced() {
			flow.GapError = m.gapError.distribution()
			gapError.merge(&m.gapError)
		}
		r.Flows = append(r.Flows, flow.finish(m.lost(t.listening, end), end))
	}
	for identity, end := range t.endings.flows {
		if t.missed(identity, end) && t.unmetered.packets == 0 {
			r.Flows = append(r.Flows, labelOf(identity, end.from).finish(end.packets, end))
		}
	}
	slices.SortFunc(r.Flows, func(a, b ReceivedFlow) int { return cmp.Compare(a.identity, b.identity) })
	r.Traffic, r.GapError = all.traffic(link), gapError.distribution()
	return r
}

func (f ReceivedFlow) finish(lost uint64, end *flowEnd) ReceivedFlow {
	if f.Lost, f.LossRatio = lost, lossRatio(lost, f.Packets); end != nil {
		f.EndSeen, f.Name, f.Largest = true, end.name, end.largest
	}
	return f
}

func (h *heap) merge(other heap) {
	if other.packets == 0 {
		return
	}
	if h.packets == 0 || other.first < h.first {
		h.first = other.first
	}
	if h.packets == 0 || other.last > h.last {
		h.last, h.lastWire = other.last, other.lastWire
	}
	h.packets, h.wire = h.packets+other.packets, h.wire+other.wire
}

func (h *heap) traffic(link units.Rate) Traffic {
	wire := h.wire - uint64(h.lastWire)
	return measure(h.packets, wire, possible(h.last.Sub(h.first), wire, link))
}
