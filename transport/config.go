// Package transport is byteclock's encrypted, reliable, paced protocol over
// UDP. It does no I/O and reads no clock: an Endpoint is handed time and
// packets, and hands back packets and its next deadline. Programs that want a
// net.Conn use package engine, which drives an Endpoint from a port.
package transport

import (
	"crypto/rand"
	"io"
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/quota"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/congestion"
)

// Key is a pre-shared key. The zero Secret is known to everyone: it gives
// encryption, but says nothing of who the peer is, so a server gives such
// clients a small window and a sixteenth of its connections.
type Key struct {
	// Name is for the server's own use and is never sent.
	Name   string
	Secret [32]byte
}

func (k Key) public() bool { return k.Secret == [32]byte{} }

// Config sets up an Endpoint. Only Controller is required.
type Config struct {
	// Controller makes the congestion controller that each connection starts with.
	Controller func() congestion.Controller
	// Keys are those that clients may use. With none, the endpoint only dials.
	Keys []Key
	// MaxConns bounds the connections held at once. The default is 4096.
	MaxConns int
	// MTU is the largest IP packet to try, from 576 to 9000. The default is 1500.
	MTU int
	// LinkRate is the wire rate of this host's link, if known.
	LinkRate units.Rate
	// Batch is for hosts on which every send and wake-up is dear. Data packets
	// that are due within this time leave together, and ACKs are fewer.
	Batch time.Duration
	// Stamp is where this host's arrival times come from.
	Stamp packet.Stamp
	// MaxWindow bounds the stream bytes held in each direction of a connection.
	// The default is 1 GiB; the window in use follows what the application reads.
	MaxWindow units.Bytes
	// Quota, if set, gives the rate and the memory that a key's clients share.
	// It is called during their handshakes, and must not block.
	Quota func(Key) quota.Terms
	// HandshakeTimeout bounds each of the handshake's two round trips. The default is 5 s.
	HandshakeTimeout time.Duration
	// IdleTimeout is how long a peer may stay silent. The default is 15 s.
	IdleTimeout time.Duration
	// Lane is the first byte of the IDs of dialled connections. A server with
	// several queues spreads its clients by it.
	Lane uint8
	// Rand is the source of keys and identifiers. The default is crypto/rand.
	Rand io.Reader
	// Simulated leaves out the packet cipher and the content of blank bytes, for
	// speed in virtual time. Such an endpoint cannot talk to a real one.
	Simulated bool
}

func (c Config) withDefaults() Config {
	c.MaxConns = orDefault(c.MaxConns, 4096)
	c.MTU = min(max(orDefault(c.MTU, 1500), floorMTU), packet.MaxMTU)
	c.MaxWindow = max(orDefault(c.MaxWindow, units.GiB), minWindow)
	c.HandshakeTimeout = orDefault(c.HandshakeTimeout, 5*time.Second)
	c.IdleTimeout = orDefault(c.IdleTimeout, 15*time.Second)
	if c.Rand == nil {
		c.Rand = rand.Reader
	}
	return c
}

func orDefault[T ~int | ~int64](value, fallback T) T {
	if value <= 0 {
		return fallback
	}
	return value
}
