package transport

import (
	"encoding/binary"
	"io"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/gcm"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/pacer"
	"github.com/byteclock/byteclock/transport/internal/wire"
)

// Endpoint is all the connections on one port. One goroutine, its owner, calls
// its methods and those of its connections, except where they say otherwise.
type Endpoint struct {
	config Config
	byID   map[uint64]*Conn
	slots  []*Conn
	// sends orders connections by their next paced packet, which may be handed
	// over early; timers, by what must wait until it is due.
	sends, timers pacer.Schedule
	touched       []*Conn
	changed       []*Conn

	cookieKey [32]byte
	clockMask uint64 // hides the host's uptime in cookies
	replies   []reply
	accepted  []*Conn
	draining  bool
	rejected  uint64

	// inflowUntil is how long more of a steady flow is expected.
	inflowUntil units.Time

	serving *Conn // the one whose code is running

	ack  wire.AckBody // scratch
	work cipherWork
}

// NewEndpoint returns an endpoint with no connections.
func NewEndpoint(config Config) *Endpoint {
	e := &Endpoint{config: config.withDefaults(), byID: map[uint64]*Conn{}}
	e.fillRandom(e.cookieKey[:])
	e.clockMask = e.random()
	if !config.Simulated {
		gcm.Vector() // loading it must not hold up a packet
	}
	return e
}

// Receive takes one packet, whose Data it may overwrite but does not keep.
// What is not authentic and fresh is dropped.
func (e *Endpoint) Receive(now units.Time, p *packet.Packet) {
	e.ReceiveBatch(now, []packet.Packet{*p})
}

// ReceiveBatch is Receive for each packet in turn, at less cost.
func (e *Endpoint) ReceiveBatch(now units.Time, packets []packet.Packet) {
	for len(packets) > 0 {
		taken, rejected := e.receiveFirst(now, packets)
		if c := e.serving; c != nil && rejected < taken {
			c.Touch()
		}
		e.serving, e.rejected, packets = nil, e.rejected+uint64(rejected), packets[taken:]
	}
}

// receiveFirst takes the first packet, and those that can be opened with it.
func (e *Endpoint) receiveFirst(now units.Time, packets []packet.Packet) (taken, rejected int) {
	kind, id, body, ok := wire.Split(packets[0].Data)
	c := e.byID[id]
	e.serving, taken = c, 1
	switch {
	case !ok:
	case kind == wire.Hello:
		ok = e.receiveHello(now, &packets[0], id, body)
	case c == nil:
		ok = false
	case kind == wire.Data:
		for taken < min(len(packets), longestRun) && wire.SamePrefix(packets[0].Data, packets[taken].Data) {
			taken++
		}
		return taken, c.receiveRun(now, packets[:taken])
	default:
		ok = c.receiveHandshake(now, kind, body)
	}
	if !ok {
		rejected = 1
	}
	return taken, rejected
}

// Serving returns the connection that Receive or Transmit was working on when it
// panicked, or nil. The endpoint can go on after that one's Abandon.
func (e *Endpoint) Serving() *Conn { return e.serving }

// Rejected counts packets dropped as malformed, forged, replayed or for no connection.
func (e *Endpoint) Rejected() uint64 { return e.rejected }

// A departure's tag holds a connection's slot above the low bits of the packet number.
const tagNumberBits = 40

// Departed takes a port's report of when a packet really left.
func (e *Endpoint) Departed(d packet.Departure) {
	if slot := d.Tag>>tagNumberBits - 1; slot < uint64(len(e.slots)) && e.slots[slot] != nil {
		e.slots[slot].departed(d)
	}
}

// Transmit runs the timers due at now, and fills out with the packets that
// leave by horizon, in order. Each packet must come reset, with a buffer that
// holds the MTU. It returns how many it filled.
func (e *Endpoint) Transmit(now, horizon units.Time, out []packet.Packet) int {
	for _, c := range e.touched {
		c.touched, e.serving = false, c
		e.reschedule(now, c)
	}
	clear(e.touched)
	e.touched = e.touched[:0]
	e.work.messages = e.work.messages[:0] // a panic may have left some, whose buffers are gone

	n := e.sendReplies(now, out)
	for slot, at := e.timers.Peek(); at <= now && n < len(out); slot, at = e.timers.Peek() {
		c := e.slots[slot]
		e.serving = c
		c.runTimers(now)
		if c.sendControl(now, &out[n]) {
			n++
		}
		c.sealEmitted()
		e.reschedule(now, c)
	}
	for slot, at := e.sends.Peek(); at <= horizon && n < len(out); slot, at = e.sends.Peek() {
		c := e.slots[slot]
		e.serving = c
		// Packets that are due already stay together, so that the port can batch them.
		until := horizon
		if e.sends.Remove(slot); e.sends.Len() > 0 {
			_, rival := e.sends.Peek()
			until = min(horizon, max(rival, now))
		}
		n += c.sendPaced(now, horizon, until, out[n:])
		c.sealEmitted()
		e.reschedule(now, c)
	}
	e.serving = nil
	return n
}

// Deadline returns when to call Transmit next, for a caller whose horizon runs
// lookahead past its clock. It may lie in the past, or be the latest instant.
func (e *Endpoint) Deadline(lookahead time.Duration) units.Time {
	if len(e.touched) > 0 || len(e.replies) > 0 {
		return 0
	}
	_, timer := e.timers.Peek()
	slot, send := e.sends.Peek()
	switch {
	case send == units.Never:
		return timer
	case e.slots[slot].sendsBatch():
		return min(timer, send) // a batch can leave a little late, which saves a wake-up
	}
	return min(timer, send.Add(-lookahead))
}

// Changed returns the connections that may have become readable, writable,
// established or ended since the last call. The slice lasts until the next Transmit.
func (e *Endpoint) Changed() []*Conn {
	changed := e.changed
	for _, c := range changed {
		c.changed = false
	}
	e.changed = e.changed[:0]
	return changed
}

// reschedule files a connection under its next send and timer, or drops it if it is done.
func (e *Endpoint) reschedule(now units.Time, c *Conn) {
	if e.slots[c.slot] != c {
		return
	}
	if !c.changed {
		c.changed = true
		e.changed = append(e.changed, c)
	}
	c.bill(now)
	if c.state == done {
		if c.isServer && !c.confirmed {
			c.Release() // nobody else knows of it
		}
		e.sends.Remove(c.slot)
		e.timers.Remove(c.slot)
		delete(e.byID, c.id)
		e.slots[c.slot] = nil
		return
	}
	c.followCap(now)
	c.reviewStream(now)
	if at := c.nextSend(now); at != units.Never {
		e.sends.Set(c.slot, at)
	} else {
		e.sends.Remove(c.slot)
	}
	e.timers.Set(c.slot, c.nextTimer())
}

func (e *Endpoint) add(c *Conn) {
	if c.slot = slices.Index(e.slots, nil); c.slot < 0 {
		c.slot = len(e.slots)
		e.slots = append(e.slots, nil)
	}
	e.slots[c.slot], e.byID[c.id] = c, c
	c.Touch()
}

func (e *Endpoint) fillRandom(b []byte) {
	if _, err := io.ReadFull(e.config.Rand, b); err != nil {
		panic("transport: Config.Rand failed: " + err.Error()) // crypto/rand never does
	}
}

func (e *Endpoint) random() uint64 {
	var b [8]byte
	e.fillRandom(b[:])
	return binary.BigEndian.Uint64(b[:])
}
