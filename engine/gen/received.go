package gen

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/units"
)

// Quality is what the path did to packets. Packets counts each packet once,
// late or not. Loss after the last packet that arrived cannot be seen.
type Quality struct {
	Traffic
	// Lost packets never came. Late ones came after a successor.
	Lost       uint64 `json:"lost"`
	Late       uint64 `json:"late"`
	Duplicates uint64 `json:"duplicates"`
	// GapError is how far the gaps between arrivals were from those that the
	// generator intended. It is nil if no flow was paced.
	GapError *Distribution `json:"gap_error_us"`
}

// Received is what a sink saw.
type Received struct {
	Quality
	Fillers uint64 `json:"fillers"`
	// Other counts packets that no generator marked, or from flows past the 4096th.
	Other uint64 `json:"other_packets"`
	// Overflows counts the times that this host had no room for an arrival.
	Overflows  uint64         `json:"overflows"`
	IO         string         `json:"io"`
	Timestamps string         `json:"timestamps"`
	Flows      []ReceivedFlow `json:"flows"`
}

// ReceivedFlow is one flow of one generator's run.
type ReceivedFlow struct {
	Flow int            `json:"flow"`
	From netip.AddrPort `json:"from"`
	// To, VLAN and DSCP are seen only on a raw port.
	To   netip.AddrPort `json:"to,omitzero"`
	VLAN uint16         `json:"vlan,omitempty"`
	DSCP uint8          `json:"dscp,omitempty"`
	Quality
	// Jitter is that of RFC 3550; DelayRange, the highest one-way delay less the
	// lowest. Both are in microseconds.
	Jitter     float64 `json:"jitter_us"`
	DelayRange float64 `json:"delay_range_us"`
}

func (t *tally) totals(ports []port.Port) (sum totals) {
	for _, m := range t.meters {
		sum.packets += m.packets
		sum.wire += m.wire
		sum.lost += m.lost(t.listening)
		sum.late += m.late
		sum.duplicates += m.duplicates
	}
	for _, p := range ports {
		if counter, ok := p.(interface{ FillersReceived() uint64 }); ok {
			sum.fillers += counter.FillersReceived()
		}
	}
	return sum
}

func (t *tally) result(ports []port.Port) Received {
	sum := t.totals(ports)
	r := Received{Quality: Quality{Lost: sum.lost, Late: sum.late, Duplicates: sum.duplicates}, Fillers: sum.fillers, Other: t.other}
	for _, p := range ports {
		info := p.Info()
		r.IO, r.Timestamps = info.IO, info.Stamp.String()
		r.Overflows += info.ReceiveDrops
	}
	if len(t.meters) == 0 {
		return r
	}
	var gapError histogram
	first, closing := units.Never, t.meters[0]
	slices.SortFunc(t.meters, func(a, b *meter) int { return cmp.Compare(a.identity, b.identity) })
	for _, m := range t.meters {
		flow := m.label
		flow.Traffic = measure(m.packets, m.wire-uint64(m.lastWire), m.last.Sub(m.first))
		flow.Lost, flow.Late, flow.Duplicates = m.lost(t.listening), m.late, m.duplicates
		flow.Jitter, flow.DelayRange = float64(m.jitter>>4)/1000, float64(m.slowest-m.fastest)/1000
		if m.identity&unpacedFlag == 0 {
			flow.GapError = m.gapError.distribution()
			gapError.merge(&m.gapError)
		}
		r.Flows = append(r.Flows, flow)
		if first = min(first, m.first); m.last > closing.last {
			closing = m
		}
	}
	r.Traffic = measure(sum.packets, sum.wire-uint64(closing.lastWire), closing.last.Sub(first))
	r.GapError = gapError.distribution()
	return r
}
