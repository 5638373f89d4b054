package udp

// A wake-up for every packet of a steady flow costs more than the packets do.
// The kernel stamps them as they come, so they lose nothing by waiting in the
// socket. This is a NIC's interrupt moderation, done in the program.

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// mostGathered is read at once. It stays in the cache, and bounds a fast flow's extra delay.
	mostGathered = 256 * units.KiB
	// longestDoze outlasts the peer's batches. One that ended just before the next would cost two wake-ups.
	longestDoze = batchTime * 3 / 2
	// shortestDoze is the least that repays setting a timer.
	shortestDoze = 200 * time.Microsecond
)

// intake follows the rate of arrivals, to say how long they may be left to gather.
type intake struct {
	// room is how much may gather, bytes what was read after since.
	room, bytes units.Bytes
	since       units.Time
	patience    time.Duration
}

func (t *intake) init(s socket) {
	if s.stamps {
		// The kernel charges up to twice a packet's size, and the rate may triple without notice.
		t.room = min(s.smallerBuffer()/4, mostGathered)
	}
}

// measure ends a period once it has filled the room, or has lasted long enough not to.
func (t *intake) measure(present units.Time) {
	if elapsed := present.Sub(t.since); t.room > 0 && (t.bytes >= t.room || elapsed >= longestDoze) {
		t.patience = time.Duration(min(float64(elapsed)*float64(t.room)/float64(t.bytes+1), float64(longestDoze)))
		t.bytes, t.since = 0, present
	}
}

// Doze is Wait for a caller in the midst of a steady flow: arrivals end it
// only after they have gathered for up to longestDoze.
func (p *socketPort) Doze(until units.Time) {
	present := now()
	if p.intake.patience < shortestDoze || p.filled == p.asked {
		p.Wait(until) // the flow is fast, or more is waiting already
		return
	}
	// A timer that is about due anyway serves instead.
	if end := present.Add(p.intake.patience); until > end.Add(p.intake.patience/4) {
		until = end
	}
	p.wait(until, false)
}
