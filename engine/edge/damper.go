package edge

// When data flows both ways, acknowledgements queue behind the other direction's
// data and come out bunched. Each bunch releases a burst, which bunches that
// direction's acknowledgements in turn, until the link is a third idle in spite
// of a long queue. This is known as ACK compression, and no window cures it. The
// damper does, by spacing acknowledgements as the link would space their data.

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// longestHold keeps a held acknowledgement well clear of the sender's retransmission timer.
const longestHold = 50 * time.Millisecond

// damper times the acknowledgements of one lane's data.
type damper struct {
	// rate is zero unless both directions are busy.
	rate units.Rate
	// free is when the link will have carried what has been released.
	free units.Time
}

// delay returns how long to hold an acknowledgement of that many wire bytes.
func (d *damper) delay(wire units.Bytes, now units.Time) time.Duration {
	if d.rate == 0 {
		return 0
	}
	delay := min(max(d.free.Sub(now), 0), longestHold)
	d.free = now.Add(delay + d.rate.TimeFor(wire))
	return delay
}
