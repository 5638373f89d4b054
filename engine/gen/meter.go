package gen

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// meter measures one flow at a sink.
type meter struct {
	identity    uint32
	wire        uint64
	first, last units.Time
	lastWire    int
	// inTurn is whether the latest packet had the highest number yet.
	inTurn bool

	// transit is the latest packet's arrival less its due time. The two clocks
	// differ, so only its changes mean anything: delay is their running sum.
	transit                 uint32
	delay, fastest, slowest int64
	// jitter is the smoothed change of transit of RFC 3550, section 6.4.1, times 16.
	jitter int64

	sequence
	gapError histogram
	label    ReceivedFlow
}

func newMeter(identity, number, due uint32, at units.Time) *meter {
	m := &meter{identity: identity, first: at, transit: uint32(at) - due}
	m.lowest, m.next = int64(number), int64(number)
	return m
}

func (m *meter) add(number, due uint32, at units.Time, wire int) {
	ahead := m.ahead(number)
	if ahead == 0 {
		m.inOrder()
	} else if !m.outOfOrder(m.next + ahead) {
		return
	}
	transit := uint32(at) - due
	change := int64(int32(transit - m.transit))
	size := max(change, -change)
	// The gap before a packet is known only if the one before it has just come.
	if ahead == 0 && m.inTurn {
		m.gapError.add(uint64(size))
	}
	m.inTurn = ahead >= 0
	m.transit, m.delay = transit, m.delay+change
	m.fastest, m.slowest = min(m.fastest, m.delay), max(m.slowest, m.delay)
	m.jitter += size - (m.jitter+8)>>4
	m.wire += uint64(wire)
	m.last, m.lastWire = at, wire
}

func (m *meter) paced() bool { return m.identity&unpacedFlag == 0 }

// began returns when the first packet would have come, had it been delayed no
// more than the last. A flow whose start was held up did not go faster for it.
func (m *meter) began() units.Time {
	if !m.paced() {
		return m.first
	}
	return m.first.Add(time.Duration(min(m.delay, 0)))
}

// lost returns the flow's losses, given its end if that is known. Packets that
// were due before the sink began to listen do not count.
func (m *meter) lost(listening units.Time, end *flowEnd) uint64 {
	switch {
	case end != nil && end.began >= listening:
		return end.packets - min(m.packets, end.packets)
	case end != nil:
		return m.missing() + uint64(max(m.ahead(uint32(end.packets)), 0))
	case m.lowest > 0 && m.packets > 1:
		meanGap := float64(m.last-m.first) / float64(m.next-m.lowest-1)
		if float64(m.lowest)*meanGap < float64(m.first-listening) {
			return m.missing() + uint64(m.lowest)
		}
	}
	return m.missing()
}
