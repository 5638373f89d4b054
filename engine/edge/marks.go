package edge

// Explicit Congestion Notification (RFC 3168) is SERA's other control. The edge
// has no queue of its own to watch, so it marks a segment when the sender has
// more in flight than its share of the path holds without a queue. The sender
// then lowers its own congestion window. A wider receive window stays as a
// backstop, and a sender that ignores marks goes back to the exact one.

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// A sender falls to 0.7 of its window at a mark. So that its mean is its share,
	// it may climb to markAbove times that until it has made up what it lost, of
	// which creditTime's worth is remembered.
	markAbove  = 1.15
	creditTime = 300 * time.Millisecond
	// backstop bounds slow start, and the senders that do not answer.
	backstop = 1.5
	// mostStrikes is how many marks in a row may fail. That many cuts of 0.7 would
	// leave a seventeenth of the window.
	mostStrikes = 8
	// leastPeriod averages out the sender's bursts on a short path.
	leastPeriod = 10 * time.Millisecond
	// markMemory is more than CUBIC takes to climb back after a mark.
	markMemory = 20 * time.Second
)

// marker holds one stream to its share with marks.
type marker struct {
	// on means that marks, and not the window, do so now.
	on bool
	// wire has passed since the period began.
	wire  units.Bytes
	began units.Time
	// credit is what it has lately left unused of its share, or below zero, taken beyond it.
	credit units.Bytes
	// answering means that the period follows a mark, and shows the sender halfway.
	answering bool
	strikes   int
	marked    units.Time
}

// mark takes a data segment, and reports whether it marked it. Only a sender
// that negotiated ECN labels its segments as capable of it.
func (s *stream) mark(data *segment, now units.Time) bool {
	m := &s.marker
	capable := data.ecn() != notCapable
	if !m.on && capable && m.strikes < mostStrikes {
		m.on, m.began = true, now
	}
	m.wire += units.Bytes(data.wire)
	rtt, elapsed := s.flow.smoothedRTT(), now.Sub(m.began)
	if !m.on || !capable || elapsed < max(2*rtt, leastPeriod) {
		return false
	}
	base := s.flow.baseRTT()
	flight := units.RateOf(m.wire, elapsed).BytesIn(max(rtt-hostDelay, base))
	share, bound := s.allotted.BytesIn(base), s.allotted.BytesIn(creditTime)
	if m.credit = min(max(m.credit+s.allotted.BytesIn(elapsed)-m.wire, -bound), bound); m.credit > 0 {
		share = units.Bytes(markAbove * float64(share))
	}
	skip := m.answering || s.draining || s.allotted == 0
	m.wire, m.began, m.answering = 0, now, false
	switch {
	case skip:
	case flight <= share:
		m.strikes = 0
	default:
		m.strikes++
		m.on, m.answering, m.marked = m.strikes < mostStrikes, true, now
		data.setCongested()
		return true
	}
	return false
}

// heldByMarks reports whether the sender is still climbing back from a mark.
func (s *stream) heldByMarks(now units.Time) bool {
	return s.marker.marked != 0 && now.Sub(s.marker.marked) < markMemory && (s.usage > s.allotted/2 || s.draining)
}
