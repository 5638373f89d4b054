package gen

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// meter measures one flow at a sink. What every packet touches comes first, so
// that the meters of many flows fit the cache.
type meter struct {
	// transit is the latest packet's arrival less its due time. The two clocks
	// differ, so only its changes mean anything: delay is their running sum.
	transit  uint32
	lastWire int32
	// inTurn is whether the latest packet had the highest number yet.
	inTurn bool
	// plain allows the fast path: the flow is not paced and has no recent holes, so a packet
	// in order needs no gap error and no bitmap update.
	plain                   bool
	delay, fastest, slowest int64
	// jitter is the smoothed change of transit of RFC 3550, section 6.4.1, times 16.
	jitter int64
	wire   uint64
	last   units.Time
	sequence

	identity uint32
	first    units.Time
	// successor is the flow whose packet last followed one of this one's. Flows
	// mostly take turns, so it is the first place to look.
	successor *meter
	*details
}

type details struct {
	gapError histogram
	label    ReceivedFlow
}

func newMeter(identity, number, due uint32, at units.Time) *meter {
	m := &meter{identity: identity, first: at, transit: uint32(at) - due, details: new(details)}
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
	m.count(at, wire)
	// The gap before a packet is known only if the one before it has just come.
	if size := m.time(uint32(at) - due); ahead == 0 && m.inTurn && m.paced() {
		m.gapError.add(uint64(size))
	}
	m.inTurn = ahead >= 0
	m.plain = !m.paced() && m.next >= m.holesUntil
}

func (m *meter) count(at units.Time, wire int) {
	m.wire += uint64(wire)
	m.last, m.lastWire = at, int32(wire)
}

// time takes a new packet's transit, and returns the size of its change.
func (m *meter) time(transit uint32) int64 {
	change := int64(int32(transit - m.transit))
	size, delay := max(change, -change), m.delay+change
	m.transit, m.delay = transit, delay
	if delay < m.fastest {
		m.fastest = delay
	} else if delay > m.slowest {
		m.slowest = delay
	}
	m.jitter += size - (m.jitter+8)>>4
	return size
}

// addNumbers is add for n packets that are alike but for their numbers, which count up.
func (m *meter) addNumbers(number, due uint32, at units.Time, wire, n int) {
	if !m.plain || number != uint32(m.next) {
		for i := range uint32(n) {
			m.add(number+i, due, at, wire)
		}
		return
	}
	m.next, m.packets, m.wire = m.next+int64(n), m.packets+uint64(n), m.wire+uint64((n-1)*wire)
	m.count(at, wire)
	m.time(uint32(at) - due)
	for ; n > 1 && m.jitter >= 8; n-- { // The rest have the same transit, so the jitter only decays.
		m.jitter -= (m.jitter + 8) >> 4
	}
}

// addToEach is add for one packet of each of some flows.
func addToEach(meters []*meter, number, due uint32, at units.Time, wire int) {
	for len(meters) > 0 {
		if meters = meters[addToPlain(meters, number, uint32(at)-due, at, wire):]; len(meters) > 0 {
			meters[0].add(number, due, at, wire)
			meters = meters[1:]
		}
	}
}

// addToPlain is addToEach's fast path. It stops at the first meter that is not plain, and
// returns how many it did. It makes no calls that are not inlined, so its values stay in
// registers.
func addToPlain(meters []*meter, number, transit uint32, at units.Time, wire int) int {
	for i, m := range meters {
		if !m.plain || number != uint32(m.next) {
			return i
		}
		m.next++
		m.packets++
		m.count(at, wire)
		m.time(transit)
	}
	return len(meters)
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
