package transport

import (
	"time"

	"github.com/byteclock/byteclock/internal/quota"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// minWindow is the window that a connection starts with and, if memory allows, never goes below.
	minWindow = 4 * units.MiB
	// strangerWindow is all that a client without a secret can make a server hold.
	strangerWindow = 512 * units.KiB
	// minEpoch stands for the round trip on short paths, where what the window
	// must cover is the time for which the reader may go unscheduled.
	minEpoch = 4 * time.Millisecond
	// backlogTime is how long the sender can go on while its writer is unscheduled.
	backlogTime = 4 * time.Millisecond
	// earnedPerByte is how much window each byte that was ever read can justify.
	earnedPerByte = 8
)

// flowControl keeps a sender within what its receiver will buffer.
type flowControl struct {
	peerLimit uint64 // we may send below this offset
	limit     uint64 // the peer may send below this one
	// The window starts at least, and falls back to it.
	window, least uint64

	// An epoch is one round trip.
	epochStart    units.Time
	epochBytes    uint64 // arrived in it
	epochConsumed uint64 // the reader's offset as it began

	// A period is one backlogTime. sentBefore is the sender's offset as this one
	// began, and sentLast the new bytes that left in the last.
	periodStart          units.Time
	sentBefore, sentLast uint64
}

func (c *Conn) stranger() bool { return c.isServer && c.key.public() }

// openWindow chooses the window that the handshake offers.
func (c *Conn) openWindow() {
	wanted := min(minWindow, assuredBuffer+c.terms.Memory.Modest()/quota.Grain*quota.Grain)
	if c.stranger() {
		wanted = min(wanted, strangerWindow)
	}
	first := min(uint64(wanted), hold(c.memory.receiving, uint64(wanted), 0))
	c.flow.limit, c.flow.window, c.flow.least = first, first, uint64(wanted)
}

// reviewStream moves the limits on both streams, and queues the frames that tell the peer.
func (c *Conn) reviewStream(now units.Time) {
	if c.state != open {
		return
	}
	wanted, inUse := c.sender.Needs(c.backlog(now))
	c.sender.Allow(min(wanted, hold(c.memory.sending, wanted, inUse)))
	if !c.endQueued && c.sender.AllSent() {
		c.endQueued = true
		c.pending |= sendEnd | sendReport
	}
	f, consumed := &c.flow, c.receiver.Consumed()
	switch {
	case c.receiver.Finished():
		hold(c.memory.receiving, 0, 0)
		return
	case c.receiver.Discarding():
		hold(c.memory.receiving, 0, 0)
		f.window = uint64(c.endpoint.config.MaxWindow)
	default:
		c.tuneWindow(now, consumed)
		f.window = min(f.window, hold(c.memory.receiving, f.window, f.limit-consumed))
	}
	if limit := consumed + f.window; limit >= f.limit+min(f.window/16, uint64(minWindow)) {
		f.limit = limit
		c.pending |= sendWindow
	}
}

// backlog returns how far the application may write ahead of the network. It
// follows what has been leaving, since a busy host or a slow reader keeps that
// far below the paced rate, and a needless backlog falls out of the cache.
func (c *Conn) backlog(now units.Time) uint64 {
	f, sent := &c.flow, c.sender.Sent()
	lately := max(f.sentLast, sent-f.sentBefore)
	if now.Sub(f.periodStart) >= backlogTime {
		f.periodStart, f.sentBefore, f.sentLast = now, sent, sent-f.sentBefore
	}
	// The extra quarter lets it grow while the backlog itself is the limit.
	return min(lately+lately/4, uint64(c.pace.rate.BytesIn(backlogTime)))
}

// tuneWindow sizes the window from what the application takes in a round trip.
// A hole holds it shut for one more round trip each time that its packet is
// lost, so it takes several of those to keep a lossy path full.
func (c *Conn) tuneWindow(now units.Time, consumed uint64) {
	f := &c.flow
	// A reader that keeps up would take all that arrives, even what waits behind a hole.
	taken := f.epochBytes
	if unread := c.receiver.Ready() - consumed; unread > f.least/2 {
		taken = min(taken, consumed-f.epochConsumed)
	}
	wanted := f.least
	if !c.stranger() {
		wanted += min(3*taken+min(2*taken, uint64(128*units.MiB)), earnedPerByte*consumed)
	}
	if now.Sub(f.epochStart) >= max(c.path.SmoothedRTT, minEpoch) {
		f.window -= f.window / 16
		f.epochStart, f.epochBytes, f.epochConsumed = now, 0, consumed
	}
	f.window = min(max(f.window, wanted), uint64(c.endpoint.config.MaxWindow))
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
