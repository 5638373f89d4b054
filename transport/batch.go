package transport

// On sockets a send or a wake-up costs as much as dozens of packets. A host with
// Config.Batch therefore sends runs of packets at once, as Linux's TCP does with
// TSO. A run leaves at the time of its first packet, so the mean rate is kept,
// and that packet meets the queue that even gaps would have built.

import (
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// largestBatch is on the wire. It fits one GSO send, and small switch buffers.
	largestBatch = 63 * units.KB
	// steadyRun is how many full packets in a row tell a transfer from a message,
	// whose end someone waits for.
	steadyRun = 64
)

// batch is a run of data packets that leave together.
type batch struct {
	at   units.Time
	size units.Bytes
	open bool
	// apart counts the packets in a row that the controller kept apart. Several are a train.
	apart int
}

// nextDeparture returns when the next data packet leaves: with the open batch, or at its own time.
func (c *Conn) nextDeparture() units.Time {
	b, own := &c.pace.batch, c.pace.clock.At()
	if b.open && own < b.at.Add(c.endpoint.config.Batch) {
		return min(b.at, own)
	}
	return own
}

func (c *Conn) addToBatch(leaves units.Time, sent *record) {
	b := &c.pace.batch
	if !b.open || leaves != b.at {
		b.at, b.size = leaves, 0
	}
	if b.size, b.apart = b.size+sent.Size, b.apart+1; !sent.Apart {
		b.apart = 0
	}
	b.open = !sent.Apart && b.size+c.path.PacketSize <= largestBatch
}

// sendsBatch reports whether the next send need not be on time to the microsecond.
func (c *Conn) sendsBatch() bool {
	return c.endpoint.config.Batch > 0 && c.pace.batch.apart < 2 && !c.probing.unsent()
}

// inflow watches arriving data for a steady stream.
type inflow struct {
	size, run int // of the last packet, and how many in a row had that size
	arrived   units.Time
}

// noteInflow takes a data packet or a probe, and tells the endpoint if more is sure to follow soon.
func (c *Conn) noteInflow(now units.Time, size int, arrived units.Time) {
	f := &c.inflow
	if f.run++; size != f.size {
		f.size, f.run = size, 0
	}
	e := c.endpoint
	if e.inflowUntil = 0; f.run >= steadyRun && size >= floorMTU && arrived.Sub(f.arrived) < e.config.Batch/2 {
		e.inflowUntil = now.Add(e.config.Batch / 2)
	}
	f.arrived = arrived
}

// Streaming reports whether a steady flow is under way, coming in or going out.
// Arrivals may then wait for about Config.Batch without harm.
func (e *Endpoint) Streaming(now units.Time) bool {
	slot, at := e.sends.Peek()
	return now < e.inflowUntil || at <= now.Add(2*e.config.Batch) && e.slots[slot].sendsBatch()
}
