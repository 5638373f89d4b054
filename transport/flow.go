package transport

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// minWindow is the window that a connection starts with and never goes below.
	minWindow = 4 * units.MiB
	// strangerWindow is all that a client without a secret can make a server hold.
	strangerWindow = 512 * units.KiB
	// minEpoch stands for the round trip on short paths, where what the window
	// must cover is the time for which the reader may go unscheduled.
	minEpoch = 4 * time.Millisecond
	// backlogTime is how long the sender can go on while its writer is unscheduled.
	backlogTime = 4 * time.Millisecond
)

// flowControl keeps a sender within what its receiver will buffer.
type flowControl struct {
	peerLimit uint64 // we may send below this offset
	limit     uint64 // the peer may send below this one
	window    uint64

	epochStart units.Time
	epochBytes uint64 // arrived in this round trip
}

func (c *Conn) stranger() bool { return c.isServer && c.key.public() }

func (c *Conn) firstWindow() uint64 {
	if c.stranger() {
		return uint64(strangerWindow)
	}
	return uint64(minWindow)
}

// reviewStream moves the limits on both streams, and queues the frames that tell the peer.
func (c *Conn) reviewStream(now units.Time) {
	if c.state != open {
		return
	}
	c.sender.AllowBacklog(uint64(c.pace.rate.BytesIn(backlogTime)))
	if !c.endQueued && c.sender.AllSent() {
		c.endQueued = true
		c.pending |= sendEnd | sendReport
	}
	if !c.receiver.Finished() {
		c.tuneWindow(now)
		if limit := c.receiver.Consumed() + c.flow.window; limit >= c.flow.limit+min(c.flow.window/16, uint64(minWindow)) {
			c.flow.limit = limit
			c.pending |= sendWindow
		}
	}
}

// tuneWindow sizes the window from what arrives in a round trip. A hole holds
// it shut for one more round trip each time that its packet is lost, so it
// takes several of those to keep a lossy path full.
func (c *Conn) tuneWindow(now units.Time) {
	f, largest := &c.flow, uint64(c.endpoint.config.MaxWindow)
	if c.receiver.Discarding() {
		f.window = largest
		return
	}
	if c.stranger() {
		return
	}
	wanted := uint64(minWindow) + 3*f.epochBytes + min(2*f.epochBytes, uint64(128*units.MiB))
	if now.Sub(f.epochStart) >= max(c.path.SmoothedRTT, minEpoch) {
		f.window -= f.window / 16
		f.epochStart, f.epochBytes = now, 0
	}
	f.window = min(max(f.window, wanted), largest)
}

// sendLimit is the offset below which new bytes may go. Whatever window the
// peer offers, it cannot make us hold more than the path needs.
func (c *Conn) sendLimit(window units.Bytes) uint64 {
	held := c.endpoint.config.MaxWindow
	if c.sender.Buffered() {
		held = min(held, 4*minWindow+8*min(window, held))
	}
	return min(c.flow.peerLimit, c.sender.Delivered()+uint64(held))
}
