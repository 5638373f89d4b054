package edge

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// listedFlows bounds what a report costs, and the series that metrics create.
const listedFlows = 20

// Stats is what the edge is doing. Rates and byte counts are on the wire.
type Stats struct {
	// Lanes is indexed by Direction.
	Lanes [2]LaneStats
	// Tracked is the number of connections in the table. Refused counts the
	// handshakes that found it full; those connections pass uncontrolled.
	Tracked int
	Refused uint64
	// HostDrops counts frames lost in the ports.
	HostDrops uint64
}

// LaneStats describes the data that flows in one direction.
type LaneStats struct {
	// Capacity is zero while it is unknown. Unmanaged is the part of Rate that
	// no window can slow.
	Capacity, Rate, Unmanaged units.Rate
	Bytes                     units.Bytes
	Frames                    uint64
	// Lowered counts the acknowledgements of this data whose window was changed.
	Lowered uint64
	// Marked counts its segments that were given an ECN mark.
	Marked  uint64
	Classes []ClassStats
	// Flows holds the twenty fastest, the fastest first.
	Flows []FlowStats
}

// ClassStats describes one class in one direction.
type ClassStats struct {
	Name  string
	Share float64
	Rate  units.Rate
	Bytes units.Bytes
	// Flows counts those that are sending.
	Flows int
}

// FlowStats describes one direction of a connection.
type FlowStats struct {
	From, To       netip.AddrPort
	VLAN           uint16
	Class          string
	Rate, Allotted units.Rate
	Bytes, Window  units.Bytes
	RTT, BaseRTT   time.Duration
	// ECN means that marks control it, and the window is only a backstop.
	ECN bool
}

// Stats returns a snapshot.
func (e *Edge) Stats() Stats {
	e.lock.Lock()
	defer e.lock.Unlock()
	stats := Stats{Tracked: len(e.table.byKey), Refused: e.table.refused, HostDrops: e.drops.Load()}
	for d := range e.lanes {
		stats.Lanes[d] = e.lanes[d].stats(Direction(d))
	}
	return stats
}

func (l *lane) stats(d Direction) LaneStats {
	stats := LaneStats{Capacity: l.capacity, Rate: l.load, Unmanaged: l.unmanaged, Bytes: l.bytes, Frames: l.frames, Lowered: l.lowered, Marked: l.marked}
	for _, class := range l.classes {
		stats.Classes = append(stats.Classes, ClassStats{Name: class.Name, Share: class.Share, Rate: class.usage, Bytes: class.bytes})
	}
	var fastest []*stream
	for _, s := range l.active {
		stats.Classes[s.flow.class].Flows++
		stats.Classes[s.flow.class].Bytes += s.pending
		at, _ := slices.BinarySearchFunc(fastest, s, func(a, b *stream) int { return cmp.Compare(b.usage, a.usage) })
		fastest = slices.Insert(fastest, at, s)
		fastest = fastest[:min(len(fastest), listedFlows)]
	}
	for _, s := range fastest {
		if f := s.flow; f.phase == established {
			stats.Flows = append(stats.Flows, FlowStats{
				From: f.key.sender(d), To: f.key.sender(d.reverse()), VLAN: f.key.vlan, Class: l.classes[f.class].Name,
				Rate: s.usage, Allotted: s.allotted, Bytes: s.bytes + s.pending, Window: units.Bytes(s.edge.minus(s.acked)),
				RTT: f.smoothedRTT(), BaseRTT: f.baseRTT(), ECN: s.marker.on,
			})
		}
	}
	return stats
}
