package edge

import (
	"cmp"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// defaultMSS applies to a host that names none (RFC 9293, section 3.7.1).
	defaultMSS = 536
	// briefTimeout forgets a handshake that stopped, or a connection that ended.
	briefTimeout = 5 * time.Second
	// hostDelay is how much of a round trip's growth may be the hosts' doing.
	hostDelay = 500 * time.Microsecond
)

type phase uint8

const (
	unused phase = iota
	synSeen
	synAnswered
	established
)

// flow is one TCP connection whose handshake was seen.
type flow struct {
	key   flowKey
	phase phase
	class int
	// opener is the way that the first SYN went, and firstSeq its number.
	opener   Direction
	firstSeq serial
	scales   bool
	mss      int
	finished [2]bool
	lastSeen units.Time
	// streams carry the data in each Direction, and legs lead to its receiver.
	streams [2]stream
	legs    [2]leg
}

// open records the first SYN.
func (f *flow) open(syn *segment, d Direction, now units.Time) {
	f.phase, f.opener, f.firstSeq, f.finished = synSeen, d, syn.seq, [2]bool{}
	f.scales, f.mss, f.lastSeen = syn.scales, cmp.Or(syn.mss, defaultMSS), now
	f.legs[d].open(syn, now)
	f.streams[d.reverse()].open(f, syn)
}

// shake follows the rest of the handshake, and reports whether it is over.
func (f *flow) shake(s *segment, d Direction, now units.Time) bool {
	switch {
	case f.phase == synSeen && d != f.opener && s.has(flagSYN) && s.ack.after(f.firstSeq) && !s.ack.after(f.legs[f.opener].sent):
		f.phase, f.mss = synAnswered, max(min(f.mss, cmp.Or(s.mss, defaultMSS)), defaultMSS)
		f.legs[f.opener].fromHost(s, now)
		f.legs[d].open(s, now)
		f.streams[f.opener].open(f, s)
		f.streams[f.opener].begin(s.ack)
		f.streams[d].begin(s.seq.plus(1))
		if !f.scales || !s.scales { // Both must offer it (RFC 7323, section 2.2).
			f.streams[Up].scale, f.streams[Down].scale = 0, 0
		}
	case f.phase == synAnswered && d == f.opener && !s.has(flagSYN):
		if f.legs[d.reverse()].fromHost(s, now); f.legs[d.reverse()].base != unmeasured {
			f.phase = established
			f.streams[Up].cycle, f.streams[Down].cycle = f.baseRTT(), f.baseRTT()
		}
	}
	return f.phase == established
}

func (f *flow) baseRTT() time.Duration     { return f.legs[Up].base + f.legs[Down].base }
func (f *flow) smoothedRTT() time.Duration { return f.legs[Up].smoothed + f.legs[Down].smoothed }

// tolerableRTT is the most that does not count as a queue.
func (f *flow) tolerableRTT() time.Duration {
	return f.baseRTT() + max(f.baseRTT()/12, hostDelay)
}

// queued reports whether the flow meets a lasting queue. Only the WAN
// leg counts, because a LAN host that is slow to answer says nothing of the link.
func (f *flow) queued() bool {
	return f.legs[Up].standing()+f.legs[Down].base > f.tolerableRTT()
}

func (f *flow) expired(now units.Time, idleTimeout time.Duration) bool {
	if f.phase != established || f.finished == [2]bool{true, true} {
		idleTimeout = min(idleTimeout, briefTimeout)
	}
	// A lane still points to an active stream.
	return now.Sub(f.lastSeen) > idleTimeout && !f.streams[Up].active && !f.streams[Down].active
}
