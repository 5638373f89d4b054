package transport

import (
	"io"
	"math/rand/v2"
	"net/netip"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/quota"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/congestion"
	"github.com/byteclock/byteclock/transport/internal/seal"
	"github.com/byteclock/byteclock/transport/internal/stream"
	"github.com/byteclock/byteclock/transport/internal/wire"
)

type state uint8

const (
	dialing   state = iota // a client waits for the Welcome
	welcoming              // a server waits for the client's first Data packet
	open
	closing // a Close frame is out, or about to be
	done
)

// Conn is one session: a reliable byte stream in each direction, and probes.
type Conn struct {
	endpoint         *Endpoint
	id               uint64
	slot             int
	touched, changed bool

	state            state
	err              error
	isServer         bool
	confirmed        bool // a server has handed it to Accept
	key              Key
	peer             netip.AddrPort
	stamp, peerStamp packet.Stamp
	dialer           *dialer
	welcome          []byte
	closer           closer
	migration        migration

	sealer *seal.Sealer
	opener *seal.Opener
	replay seal.Replay
	random *rand.PCG

	sender              *stream.Sender
	receiver            *stream.Receiver
	endQueued, endAcked bool
	flow                flowControl
	pending             controls
	acks                ackState
	inflow              inflow
	lastHeard, lastPing units.Time

	terms  quota.Terms
	memory claims
	// Bytes on the wire, of packets of every kind. The quota knows of wireBilled.
	wireSent, wireBilled, wireReceived units.Bytes

	controller congestion.Controller
	// newController makes the controller for a new path. It is nil after SetController.
	newController func() congestion.Controller
	path          congestion.Path
	pace          pacing
	flight        flight
	rtt           rttStats
	mtu           mtuSearch
	probing       probing
	probed        quota.Rate // holds probes to the cap

	sending, peerSending Sending
	reportedAt           units.Bytes // wireSent at the last report
	nextReport           units.Time
}

// Touch tells the endpoint to look at the connection again. Call it after Read
// and Write; the other methods call it themselves.
func (c *Conn) Touch() {
	if !c.touched {
		c.touched = true
		c.endpoint.touched = append(c.endpoint.touched, c)
	}
}

// Established reports whether the handshake is complete and the connection has not ended.
func (c *Conn) Established() bool { return c.state == open }

// Err returns why the connection ended, or nil while it lives.
func (c *Conn) Err() error { return c.err }

// Done reports whether the connection has ended and has nothing more to send.
func (c *Conn) Done() bool { return c.state == done }

// Key returns the key that the handshake used.
func (c *Conn) Key() Key { return c.key }

// Write buffers as much of data as there is room for, perhaps none. One
// goroutine at a time, which need not be the owner, may call it, and not after
// CloseWrite or SendZeros.
func (c *Conn) Write(data []byte) int { return c.sender.Write(data) }

// Read gives the bytes that have arrived, perhaps none, and io.EOF at the
// stream's end. One goroutine at a time, which need not be the owner, may call it.
func (c *Conn) Read(into []byte) (int, error) {
	n := c.receiver.Read(into)
	if n == 0 && c.receiver.Finished() {
		return 0, io.EOF
	}
	return n, nil
}

// Readable reports whether Read has bytes or the end to give.
func (c *Conn) Readable() bool {
	return c.receiver.Readable() && (!c.receiver.Discarding() || c.receiver.Finished())
}

// Writable reports whether Write would take enough to be worth waking a writer for.
func (c *Conn) Writable() bool { return c.sender.Room() >= stream.MinBuffer }

// CloseWrite ends the outgoing stream after what was written. It cuts SendZeros short.
func (c *Conn) CloseWrite() {
	c.sender.End()
	c.Touch()
}

// SendZeros ends the outgoing stream with n zero bytes that take no memory. If
// n is negative, they flow until CloseWrite.
func (c *Conn) SendZeros(n units.Bytes) {
	c.sender.EndAfterZeros(min(uint64(n), wire.MaxOffset/2))
	c.Touch()
}

// Discard counts and drops the rest of the incoming stream; Read then gives
// only its end. No Read may be running.
func (c *Conn) Discard() {
	c.receiver.Discard()
	c.Touch()
}

// Flushed reports whether the peer has the whole outgoing stream and its end.
func (c *Conn) Flushed() bool { return c.endAcked && c.sender.Delivered() == c.sender.Sent() }

// SetController changes the congestion controller. The new one hears only of
// packets sent from now on. If the client moves, it is told that the path stalled.
func (c *Conn) SetController(controller congestion.Controller) {
	c.controller, c.newController, c.flight.controlledFrom = controller, nil, c.flight.next
	c.Touch()
}

// SetControllerFunc is SetController with a maker, which is called again for a
// fresh start each time that the client moves to another IP address.
func (c *Conn) SetControllerFunc(newController func() congestion.Controller) {
	c.SetController(newController())
	c.newController = newController
}
