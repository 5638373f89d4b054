package transport

import (
	"encoding/binary"
	"io"
	mathrand "math/rand/v2"
	"time"

	"github.com/flynn/noise"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/congestion"
	"github.com/byteclock/byteclock/transport/internal/seal"
	"github.com/byteclock/byteclock/transport/internal/stream"
	"github.com/byteclock/byteclock/transport/internal/wire"
)

var suite = noise.NewCipherSuite(noise.DH25519, noise.CipherAESGCM, noise.HashSHA256)

// newNoise starts Noise_NNpsk0, bound to the protocol's version and the connection's ID.
func (e *Endpoint) newNoise(id uint64, key Key, client bool, random io.Reader) (*noise.HandshakeState, error) {
	prologue := binary.BigEndian.AppendUint64(append([]byte("byteclock"), wire.Version), id)
	if e.config.Simulated {
		prologue = append(prologue, "simulated"...)
	}
	return noise.NewHandshakeState(noise.Config{
		CipherSuite: suite, Pattern: noise.HandshakeNN, Initiator: client,
		Prologue: prologue, PresharedKey: key.Secret[:], Random: random,
	})
}

func (c *Conn) params() []byte {
	params := wire.Params{MTU: uint16(c.endpoint.config.MTU), Window: uint32(c.flow.limit), Stamp: byte(c.stamp)}
	if c.isServer { // a client's message must stay the same, whatever SetMaxRate is told meanwhile
		params.RateCap = uint32(c.pace.receiveCap)
	}
	return params.Append(nil)
}

// start readies a connection for Data packets, from what the handshake gave.
func (c *Conn) start(now units.Time, send, receive *noise.CipherState, peer wire.Params, rtt time.Duration) {
	config := &c.endpoint.config
	if !config.Simulated {
		c.sealer, c.opener = seal.NewSealer(send.UnsafeKey()), seal.NewOpener(receive.UnsafeKey())
	}
	c.random = mathrand.NewPCG(c.endpoint.random(), c.endpoint.random())
	c.flight.skipAt = c.skipDistance()
	c.flow.peerLimit, c.flow.epochStart = uint64(peer.Window), now
	c.pace.peerCap = units.Rate(peer.RateCap)
	c.peerStamp = packet.Stamp(peer.Stamp)
	c.rtt.init(&c.path, max(rtt, time.Microsecond))
	c.mtu.ceiling = max(min(config.MTU, int(peer.MTU)), floorMTU)
	c.searchMTU(now, min(startMTU, c.mtu.ceiling))
	c.updateMaxRate()
	c.lastHeard, c.lastPing = now, now
	c.pace.held = congestion.LimitApp
	c.pace.clock.Reset(now)
}

func (e *Endpoint) newConn(id uint64, state state) *Conn {
	window := uint64(e.config.MaxWindow)
	return &Conn{
		endpoint: e, id: id, state: state, stamp: e.config.Stamp,
		controller: e.config.Controller(), newController: e.config.Controller,
		sender: stream.NewSender(window), receiver: stream.NewReceiver(window),
		flight: newFlight(),
	}
}
