package probe

// A measurement has up to three phases: bandwidth, capacity and location. Each
// has a default allowance, which a budget that the user names replaces.

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// slowPath is the rate up to which an allowance's bytes do not grow.
const slowPath = 110 * units.Mbps

// allowance is a phase's default budget, which grows with the path.
type allowance struct {
	// The phase may send bytes, and airtime's worth of whatever is free beyond slowPath.
	bytes   units.Bytes
	airtime time.Duration
	// It may last for the longest of time, roundTrips, and what packets of the
	// standard size take on the path, though that counts for ten times time at most.
	time                time.Duration
	roundTrips, packets int
}

var (
	// quick ends within half a second and 1 MB at 100 Mb/s, handshake included.
	quick = allowance{bytes: 960 * units.KB, airtime: 200 * time.Millisecond, time: 440 * time.Millisecond, roundTrips: 13}
	// thorough extends quick on a noisy path, and ends within two seconds.
	thorough = allowance{bytes: 16 * units.MB, airtime: 1200 * time.Millisecond, time: 1750 * time.Millisecond, packets: 700}
	// unbroken keeps a path full for all of the two seconds.
	unbroken = allowance{bytes: 32 * units.MB, airtime: 2 * time.Second, time: 1880 * time.Millisecond}
	// steady suits a few dozen short trains.
	steady = allowance{bytes: 3 * units.MB, airtime: 50 * time.Millisecond, time: time.Second, roundTrips: 16, packets: 2000}
	// patient lets a binary search run to its end.
	patient = allowance{bytes: 64 * units.MB, airtime: 500 * time.Millisecond, time: 30 * time.Second}
)

// orMore returns the greater of each limit.
func (a allowance) orMore(b allowance) allowance {
	return allowance{max(a.bytes, b.bytes), max(a.airtime, b.airtime), max(a.time, b.time), max(a.roundTrips, b.roundTrips), max(a.packets, b.packets)}
}

// phase holds one phase's limits, and what it has used.
type phase struct {
	// extension raises the allowance on a path that has proved to need more.
	allowance, extension allowance
	// maxBytes and deadline are its share of the user's budget, if there is one.
	maxBytes units.Bytes
	deadline units.Time

	start  units.Time
	bytes  units.Bytes
	probes int
}

// beginPhase gives the next of some remaining phases an equal share of what is left of the user's budget.
func (s *session) beginPhase(remaining int, a allowance) {
	now := s.path.Now()
	s.phase = phase{
		allowance: a, start: now,
		maxBytes: (s.MaxBytes - s.result.Bytes) / units.Bytes(remaining),
		deadline: now.Add((s.MaxTime - now.Sub(s.start)) / time.Duration(remaining)),
	}
}

// mayGrow reports whether the user's budget may exceed the allowance. It may
// not for the auto method's short streams: long ones make better use of it.
func (p *phase) mayGrow() bool { return p.allowance != quick || p.extension.bytes > 0 }

// hasOwnBudget reports whether the user has named one.
func (o Options) hasOwnBudget() bool { return o.MaxBytes != 0 || o.MaxTime != 0 }

func (s *session) bytesLeft() units.Bytes {
	// A deep shaper must be emptied before anything can be learnt.
	buckets := 6 * max(s.outline.bucket-8*standardSize, 0)
	a := s.phase.allowance.orMore(s.phase.extension)
	bytes := a.bytes + max(s.guess-slowPath, 0).BytesIn(a.airtime) + buckets
	if s.MaxBytes != 0 && (s.phase.mayGrow() || s.phase.maxBytes < bytes) {
		bytes = s.phase.maxBytes
	}
	return bytes - s.phase.bytes
}

// roundBytes is the most that may be sent at one go. Under a cap, the transport
// would cut a round in two that is more than a second's worth.
func (s *session) roundBytes() units.Bytes {
	if limit := s.path.MaxRate(); limit > 0 {
		return min(s.bytesLeft(), max(limit.BytesIn(time.Second/2), 2*firstBurst*standardSize))
	}
	return s.bytesLeft()
}

// timeLeft is what remains for sending, after the wait for the last answer.
func (s *session) timeLeft() time.Duration {
	a := s.phase.allowance.orMore(s.phase.extension)
	slow := min(max(s.guess, 10*units.Kbps).TimeFor(units.Bytes(a.packets)*standardSize), 10*s.phase.allowance.time)
	deadline := s.phase.start.Add(max(a.time, time.Duration(a.roundTrips)*s.rtt, slow))
	if s.MaxTime != 0 && (s.phase.mayGrow() || s.phase.deadline < deadline) {
		deadline = s.phase.deadline
	}
	return deadline.Sub(max(s.path.Now(), s.quietFrom)) - s.rtt
}
