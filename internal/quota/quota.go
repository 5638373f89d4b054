// Package quota keeps count of what a server's connections share, whichever
// worker they are on: a rate and a budget of memory. It reads no clock and does
// no I/O. Each call takes a lock, so callers come once a batch, not once a packet.
package quota

import "github.com/byteclock/byteclock/internal/units"

// Unlimited is the room under no limit. Sums with it do not overflow.
const Unlimited units.Bytes = 1 << 61

// Terms is what the connections of one key draw on. A nil field sets no limit.
type Terms struct {
	Sending *Rate
	Memory  *Share
}
