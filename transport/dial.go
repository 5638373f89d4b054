package transport

import (
	"bytes"
	"fmt"
	"net/netip"
	"time"

	"github.com/flynn/noise"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/internal/wire"
)

const (
	firstHelloWait = 100 * time.Millisecond
	maxHelloWait   = 500 * time.Millisecond
	// refusalWait gives a true Welcome time to arrive: a Refuse cannot be
	// authenticated, so a forged one must not end the attempt by itself.
	refusalWait = 400 * time.Millisecond
	// unreachableWait does the same after an ICMP error, and lets a server that is just starting bind its port.
	unreachableWait = 1250 * time.Millisecond
)

// dialer is a client's side of the handshake.
type dialer struct {
	ephemeral [32]byte
	message   []byte
	cookie    wire.Cookie
	// asked is when the cookie first went out. A Hello that was sent again can
	// only overstate the round trip, which later samples correct.
	asked, next, giveUp units.Time
	wait                time.Duration
	refusal             error
	// unreachable is the ICMP error that a Hello drew, until the server answers.
	unreachable error
}

// Connect starts a handshake with a server. The connection is established, or
// has failed, some calls of Receive and Transmit later.
func (e *Endpoint) Connect(now units.Time, server netip.AddrPort, key Key) (*Conn, error) {
	c := e.newConn(uint64(e.config.Lane)<<56|e.random()>>8, dialing)
	c.peer, c.key = netip.AddrPortFrom(server.Addr().Unmap(), server.Port()), key
	c.dialer = &dialer{asked: now, next: now, wait: firstHelloWait, giveUp: now.Add(e.config.HandshakeTimeout)}
	c.openWindow()
	e.fillRandom(c.dialer.ephemeral[:])
	var err error
	if _, c.dialer.message, err = c.beginNoise(); err != nil {
		return nil, err
	}
	e.add(c)
	return c, nil
}

// Unreachable takes the reason in an ICMP error, and shortens the handshakes that
// have had no answer. Ports do not say whom an error is about, so it counts only
// while all connections have one peer.
func (e *Endpoint) Unreachable(now units.Time, reason error) {
	var peer netip.AddrPort
	for _, c := range e.byID {
		if peer.IsValid() && c.peer != peer {
			return
		}
		peer = c.peer
	}
	for _, c := range e.slots {
		if c != nil && c.state == dialing && c.dialer.cookie == (wire.Cookie{}) {
			c.dialer.unreachable, c.dialer.giveUp = reason, min(c.dialer.giveUp, now.Add(unreachableWait))
			c.Touch()
		}
	}
}

// beginNoise writes the first message, the same on every call. Each Welcome is
// tried on a fresh state, because a forged one can leave the state damaged.
func (c *Conn) beginNoise() (*noise.HandshakeState, []byte, error) {
	handshake, err := c.endpoint.newNoise(c.id, c.key, true, bytes.NewReader(c.dialer.ephemeral[:]))
	if err != nil {
		return nil, nil, err
	}
	message, _, _, err := handshake.WriteMessage(nil, c.params())
	return handshake, message, err
}

func (c *Conn) sendHello(now units.Time, out *packet.Packet) bool {
	d := c.dialer
	if now >= d.giveUp {
		switch {
		case d.refusal != nil:
		case d.unreachable != nil:
			d.refusal = fmt.Errorf("%w from %s: %w (by ICMP)", ErrNoAnswer, c.peer, d.unreachable)
		default:
			d.refusal = fmt.Errorf("%w from %s within %s", ErrNoAnswer, c.peer, c.endpoint.config.HandshakeTimeout)
		}
		c.finish(d.refusal)
		return false
	}
	d.next, d.wait = now.Add(d.wait), min(2*d.wait, maxHelloWait)
	out.Data, out.Peer, out.At = wire.AppendHello(out.Data[:0], c.id, d.cookie, d.message), c.peer, now
	return true
}

func (c *Conn) receiveHandshake(now units.Time, kind wire.Kind, body []byte) bool {
	if c.state != dialing {
		return false
	}
	d := c.dialer
	switch kind {
	case wire.Retry:
		cookie, ok := wire.ParseRetry(body)
		if !ok {
			return false
		}
		// Only the first Retry restarts the timers, so a stream of them cannot keep us here.
		if d.cookie == (wire.Cookie{}) {
			d.asked, d.next, d.wait, d.unreachable = now, now, firstHelloWait, nil
			d.giveUp = now.Add(c.endpoint.config.HandshakeTimeout)
		}
		d.cookie = cookie
		return true
	case wire.Refuse:
		why, ok := wire.ParseRefuse(body)
		if ok && d.refusal == nil {
			d.refusal = refusalError(why)
			d.giveUp = min(d.giveUp, now.Add(refusalWait+2*now.Sub(d.asked)))
		}
		return ok
	case wire.Welcome:
		return c.receiveWelcome(now, body)
	}
	return false
}

func (c *Conn) receiveWelcome(now units.Time, message []byte) bool {
	handshake, _, err := c.beginNoise()
	if err != nil {
		return false
	}
	payload, send, receive, err := handshake.ReadMessage(nil, message)
	params, ok := wire.ParseParams(payload)
	if err != nil || !ok {
		return false
	}
	c.start(now, send, receive, params, now.Sub(c.dialer.asked))
	c.state, c.dialer = open, nil
	c.pending |= sendPing // the server waits for one authentic packet
	return true
}
