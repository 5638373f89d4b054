package edge

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// leg times the trip from the edge to one host and back. A connection's RTT is
// the sum of its two legs. One segment is timed at once: data by its
// acknowledgement, anything else by the echo of its timestamp.
type leg struct {
	// base is the least trip, and lowest the least since the last review.
	base, lowest time.Duration
	smoothed     time.Duration
	latest       [2]time.Duration

	awaiting  awaited
	mark      serial
	since     units.Time
	sent      serial
	lastStamp serial
}

type awaited uint8

const (
	nothing awaited = iota
	acknowledgement
	echo
)

const unmeasured = time.Hour

// open starts with the SYN that goes to the host.
func (l *leg) open(syn *segment, now units.Time) {
	*l = leg{
		base: unmeasured, lowest: unmeasured,
		awaiting: acknowledgement, mark: syn.seq.plus(1), since: now, sent: syn.end(), lastStamp: syn.stamp,
	}
}

// toHost notes a segment on its way to the host.
func (l *leg) toHost(s *segment, now units.Time) {
	fresh := s.end().after(l.sent)
	switch {
	case s.payload > 0 && !fresh:
		l.awaiting = nothing // Karn's rule: the answer to a retransmission is ambiguous.
	case s.payload > 0 && l.awaiting != acknowledgement:
		l.awaiting, l.mark, l.since = acknowledgement, s.end(), now
	case l.awaiting == nothing && s.stamped && s.stamp.after(l.lastStamp):
		l.awaiting, l.mark, l.since = echo, s.stamp, now
	}
	if s.stamped {
		l.lastStamp = s.stamp
	}
	if fresh {
		l.sent = s.end()
	}
}

// fromHost notes a segment that the host sent.
func (l *leg) fromHost(s *segment, now units.Time) {
	if l.awaiting == acknowledgement && !l.mark.after(s.ack) || l.awaiting == echo && s.stamped && !l.mark.after(s.echo) {
		l.awaiting = nothing
		l.add(max(now.Sub(l.since), time.Microsecond))
	}
}

func (l *leg) add(trip time.Duration) {
	if l.base == unmeasured {
		l.smoothed, l.latest[0] = trip, trip
	}
	l.base, l.lowest = min(l.base, trip), min(l.lowest, trip)
	l.latest = [2]time.Duration{trip, l.latest[0]}
	// A host with nothing to say answers late, so one sample may not count for much.
	l.smoothed += (min(trip, 2*l.smoothed+time.Millisecond) - l.smoothed) / 4
}

// standing is the trip with any lasting queue, but without passing bursts.
func (l *leg) standing() time.Duration { return min(l.latest[0], l.latest[1]) }
