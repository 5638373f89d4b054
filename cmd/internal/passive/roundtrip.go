package passive

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// roundTrip joins the two halves of a round trip that meet at the capture
// point. The half towards the receiver is timed by every ACK. The half towards
// the sender is timed by the echo of an ACK's timestamp; only its least value
// counts, since the sender may have had nothing to send.
type roundTrip struct {
	least, smoothed time.Duration
	sum             float64
	samples         int

	back    time.Duration
	hasBack bool
	// stamp is the newest timestamp on an ACK. awaited first passed at awaitedAt.
	stamp, awaited uint32
	awaitedAt      units.Time
	waiting        bool
}

func (r *roundTrip) add(sample time.Duration) {
	if r.samples == 0 {
		r.least, r.smoothed = sample, sample+r.back
	}
	r.least = min(r.least, sample)
	r.smoothed += (sample + r.back - r.smoothed) / 8
	r.sum += float64(sample)
	r.samples++
}

func (r *roundTrip) addBack(sample time.Duration) {
	if sample >= 0 && (!r.hasBack || sample < r.back) {
		r.back, r.hasBack = sample, true
	}
}

// stamped takes an ACK.
func (r *roundTrip) stamped(s *segment) {
	if s.stamped && s.stamp != r.stamp && !r.waiting {
		// The first stamp seen may have passed before the capture began.
		r.awaited, r.awaitedAt, r.waiting = s.stamp, s.at, r.stamp != 0 || s.has(flagSYN)
	}
	r.stamp = s.stamp
}

// echoed takes data.
func (r *roundTrip) echoed(s *segment) {
	if r.waiting && s.stamped && !sequence(r.awaited).after(sequence(s.echo)) {
		r.addBack(s.at.Sub(r.awaitedAt))
		r.waiting = false
	}
}
