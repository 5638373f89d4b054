package congestion

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// clockDrift bounds how fast two hosts' clocks part: 100 ppm each way.
const clockDrift = 200e-6

// timed reports whether the packet has a one-way delay that can be trusted.
func (p *Packet) timed() bool { return p.Stamped && !p.Lost && !p.Spoiled }

// paused reports whether the sender stopped before the packet. A cap only slows it.
func (p *Packet) paused() bool { return p.Held != LimitNone && p.Held != LimitCap }

// delay is the one-way delay plus the unknown offset between the two clocks.
func (p *Packet) delay() time.Duration { return p.Arrived.Sub(p.Sent) }

// baseDelay is the one-way delay of the empty path. It is the least seen, let
// rise as fast as clocks can drift, so that drift never looks like a queue.
type baseDelay struct {
	least time.Duration
	at    units.Time
	known bool
}

// queue returns how much of a delay, met at the given time, was spent in queues.
func (b *baseDelay) queue(at units.Time, delay time.Duration) time.Duration {
	queue := delay - b.least - time.Duration(clockDrift*float64(max(at-b.at, 0)))
	if queue > 0 && b.known {
		return queue
	}
	*b = baseDelay{least: delay, at: at, known: true}
	return 0
}
