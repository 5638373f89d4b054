package gen

import (
	"github.com/byteclock/byteclock/internal/units"
)

// window is how many packet numbers back a meter can tell late from duplicate.
const window = 1 << 16

// meter measures one flow.
type meter struct {
	identity uint32
	// The numbers from lowest to next-1 are those that should have come.
	lowest, next     int64
	packets, wire    uint64
	late, duplicates uint64
	first, last      units.Time
	lastWire         int
	// inTurn is whether the latest packet had the highest number yet.
	inTurn bool

	// transit is the latest packet's arrival less its due time. The two clocks
	// differ, so only its changes mean anything: delay is their running sum.
	transit                 uint32
	delay, fastest, slowest int64
	// jitter is the smoothed change of transit of RFC 3550, section 6.4.1, times 16.
	jitter int64

	seen     [window / 64]uint64
	gapError histogram
	label    ReceivedFlow
}

func newMeter(identity, number, due uint32, at units.Time) *meter {
	return &meter{identity: identity, lowest: int64(number), next: int64(number), first: at, transit: uint32(at) - due}
}

func (m *meter) add(number, due uint32, at units.Time, wire int) {
	ahead := int64(int32(number - uint32(m.next)))
	if ahead != 0 && !m.outOfTurn(m.next+ahead) {
		m.duplicates++
		return
	}
	if ahead >= -window {
		m.seen[number%window/64] |= 1 << (number % 64)
	}
	transit := uint32(at) - due
	change := int64(int32(transit - m.transit))
	size := max(change, -change)
	// The gap before a packet is known only if the one before it has just come.
	if ahead == 0 {
		if m.next++; m.inTurn {
			m.gapError.add(uint32(size))
		}
	}
	m.inTurn = ahead >= 0
	m.transit, m.delay = transit, m.delay+change
	m.fastest, m.slowest = min(m.fastest, m.delay), max(m.slowest, m.delay)
	m.jitter += size - (m.jitter+8)>>4
	m.packets++
	m.wire += uint64(wire)
	m.last, m.lastWire = at, wire
}

// outOfTurn accounts for a number other than the next, and reports whether it is new.
func (m *meter) outOfTurn(number int64) bool {
	switch {
	case number > m.next:
		if number-m.next >= window {
			m.next = number
			clear(m.seen[:])
		}
		for m.next <= number {
			bit := m.next % 64
			span := min(64-bit, number+1-m.next)
			m.seen[m.next%window/64] &^= (1<<span - 1) << bit
			m.next += span
		}
		return true
	case number < m.lowest:
		m.lowest = number
	case number < m.next-window:
		// Too old to look up. It is taken for late if anything is missing.
		if m.missing() == 0 {
			return false
		}
	case m.seen[uint64(number)%window/64]&(1<<(uint64(number)%64)) != 0:
		return false
	}
	m.late++
	return true
}

func (m *meter) missing() uint64 { return uint64(m.next-m.lowest) - m.packets }

// lost adds the flow's first packets to those missing, unless they were due
// before the sink began to listen.
func (m *meter) lost(listening units.Time) uint64 {
	if m.lowest > 0 && m.packets > 1 {
		meanGap := float64(m.last-m.first) / float64(m.next-m.lowest-1)
		if float64(m.lowest)*meanGap < float64(m.first-listening) {
			return m.missing() + uint64(m.lowest)
		}
	}
	return m.missing()
}
