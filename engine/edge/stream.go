package edge

// Receive Window Modulation (Ciaccia, 2020, chapter 4, Algorithm 1) holds a TCP
// sender to a rate by lowering the window in its acknowledgements to that rate
// times the round trip.
//
// The paper takes the round trip from the handshake. Delayed acknowledgements
// and the sender's batching make a window last longer than that, and a queue
// during the handshake makes it look longer than it is. So we time how long a
// window really takes to be used, its cycle, and refuse only the part of that
// which is a lasting queue.

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// leastSegments is the smallest window. With one, each round trip would wait
// for the receiver's delayed-acknowledgement timer.
const leastSegments = 2

// firstWindow is the most that a SYN may offer. A window cannot be taken back, and
// on a slow link the usual 64 kB would be a long queue. It never cuts into the
// ten segments with which a sender starts (RFC 6928).
func firstWindow(syn *segment, capacity units.Rate) int {
	return max(10*max(syn.mss, 1460), int(capacity.BytesIn(5*time.Millisecond)))
}

// stream is the data of one direction of a flow, and the window that its sender sees.
type stream struct {
	flow  *flow
	scale uint8
	// delivered is the highest byte known to have arrived, and edge the right edge
	// of the window as the sender knows it.
	acked, delivered, edge serial
	// window moves towards the target as data is delivered.
	window int

	// A round lasts from showing an edge until data up to it has arrived, but for
	// the segments that the hosts may keep for the next batch.
	roundFrom, roundEdge serial
	roundStart           units.Time
	roundHeld            bool
	cycle                time.Duration
	// hungry means that our window or marks, and nothing else, hold the sender back.
	hungry bool
	marker marker

	// The rest belongs to the lane.
	active   bool
	lastData units.Time
	// pending counts the wire bytes since the last tick.
	pending, bytes units.Bytes
	// payloadShare is the part of a full frame that is data.
	payloadShare float64
	usage        units.Rate
	// allotted is zero while the stream is to be left alone.
	allotted units.Rate
	draining bool
	watcher  *watcher
}

// open takes the SYN that the stream's receiver sent, whose window is not scaled.
func (s *stream) open(f *flow, syn *segment) {
	// A reused port pair may still be in its lane's list.
	*s = stream{flow: f, scale: syn.scale, window: syn.window(), active: s.active, watcher: s.watcher}
}

// begin takes the number of the first byte.
func (s *stream) begin(first serial) {
	s.acked, s.delivered, s.edge = first, first, first.plus(s.window)
	s.roundFrom, s.roundEdge = first, first
}

// carry counts a data segment.
func (s *stream) carry(data *segment, now units.Time) {
	s.pending += units.Bytes(data.wire)
	s.lastData = now
	if s.payloadShare == 0 {
		s.payloadShare = float64(s.flow.mss) / float64(s.flow.mss+data.wire-data.payload)
	}
}

// acknowledge lowers the window in a segment from the receiver, if control is
// on. It returns the bytes newly delivered and whether it changed the segment.
func (s *stream) acknowledge(ack *segment, now units.Time, control bool) (delivered int, changed bool) {
	// A probe of a closed window is one byte beyond it. Anything further is not
	// part of this connection as we know it.
	if ack.delivered.after(s.edge.plus(1)) || s.acked.minus(ack.ack) > 1<<30 {
		return 0, false
	}
	delivered = max(ack.delivered.minus(s.delivered), 0)
	s.acked, s.delivered = later(s.acked, ack.ack), s.delivered.plus(delivered)

	field := ack.window()
	if control {
		s.approachTarget(delivered)
		// Counting from selectively acknowledged data keeps the sender going while
		// it mends a loss, and spares the link a burst afterwards.
		wanted := max(s.delivered.minus(ack.ack)+s.window, 0) >> s.scale
		least := max(s.edge.minus(ack.ack), leastSegments*s.flow.mss)
		field = min(field, max(wanted, (least+1<<s.scale-1)>>s.scale))
	} else {
		s.window = field << s.scale
	}
	if changed = field < ack.window(); changed {
		ack.setWindow(field)
	}
	s.edge = later(s.edge, ack.ack.plus(field<<s.scale))
	if delivered > 0 && s.roundEdge.minus(s.delivered) < leastSegments*s.flow.mss {
		s.endRound(now)
		s.roundFrom, s.roundEdge, s.roundStart, s.roundHeld = s.delivered, s.edge, now, changed
	}
	return delivered, changed
}

// approachTarget grows the window no faster than slow start, and shrinks it
// without stopping the sender, so that neither makes a burst.
func (s *stream) approachTarget(delivered int) {
	if s.allotted == 0 {
		return
	}
	target := s.targetWindow()
	if s.marker.on && !s.draining {
		target = int(backstop * float64(target))
	}
	if delivered > 0 {
		s.window = min(max(target, s.window-delivered*3/4), s.window+delivered, 2*target)
	}
}

// targetWindow returns the window that gives the stream its allotted rate.
func (s *stream) targetWindow() int {
	cycle := s.cycle
	switch {
	case s.draining:
		cycle = min(cycle, s.flow.baseRTT()) / 2
	case s.marker.on:
		cycle = s.flow.baseRTT() + s.batching()
	}
	const largestWindow = 1 << 30
	target := int(min(float64(s.allotted.BytesIn(cycle))*s.payloadShare, largestWindow))
	return max(target, leastSegments*s.flow.mss)
}

func (s *stream) endRound(now units.Time) {
	if s.marker.on {
		return
	}
	took := now.Sub(s.roundStart)
	if s.hungry = s.roundHeld && took <= s.longestRound(); !s.hungry || s.draining {
		return
	}
	ceiling := 2 * s.flow.baseRTT()
	if s.flow.queued() {
		ceiling = s.flow.tolerableRTT()
	}
	whole := time.Duration(float64(took) * float64(s.roundEdge.minus(s.roundFrom)) / float64(s.delivered.minus(s.roundFrom)))
	s.cycle += (min(whole, ceiling+s.batching()) - s.cycle) / 4
}

// longestRound is the most time that a sender with data to send takes over a window.
func (s *stream) longestRound() time.Duration {
	return s.flow.smoothedRTT()*5/4 + s.batching() + time.Millisecond
}

// batching is the time that the two hosts may add by waiting for further segments.
func (s *stream) batching() time.Duration {
	if s.allotted == 0 {
		return 0
	}
	return min(s.allotted.TimeFor(units.Bytes(2*s.flow.mss)), s.flow.smoothedRTT())
}
