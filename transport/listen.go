package transport

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/quota"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/internal/wire"
)

const (
	cookieLife = 10 * time.Second
	// maxReplies bounds the answers to Hellos that wait for the port.
	maxReplies = 256
)

// reply is an answer to a Hello, always shorter than the Hello.
type reply struct {
	to   netip.AddrPort
	data []byte
}

// SetKeys replaces the keys that new clients may use.
func (e *Endpoint) SetKeys(keys []Key) { e.config.Keys = keys }

// SetQuota replaces the configuration's Quota for new clients.
func (e *Endpoint) SetQuota(terms func(Key) quota.Terms) { e.config.Quota = terms }

// Drain refuses new clients from now on.
func (e *Endpoint) Drain() { e.draining = true }

// Accept returns the next client whose handshake is complete, or nil.
func (e *Endpoint) Accept() *Conn {
	if len(e.accepted) == 0 {
		return nil
	}
	c := e.accepted[0]
	e.accepted = slices.Delete(e.accepted, 0, 1)
	return c
}

// receiveHello keeps no state, and does no key exchange, until the client has
// shown with a cookie that it receives at its address.
func (e *Endpoint) receiveHello(now units.Time, p *packet.Packet, id uint64, body []byte) bool {
	hello, ok := wire.ParseHello(body)
	if !ok || len(e.config.Keys) == 0 || len(e.replies) == maxReplies || !isUnicast(p.Peer) {
		return false
	}
	issued := units.Time(binary.BigEndian.Uint64(hello.Cookie[:]) - e.clockMask)
	expected := e.cookie(issued, p.Peer, id, hello.Noise)
	var answer []byte
	switch c := e.byID[id]; {
	case hello.Version != wire.Version:
		answer = wire.AppendRefuse(nil, id, wire.RefusedVersion)
	case !hmac.Equal(expected[:], hello.Cookie[:]) || now.Sub(issued) > cookieLife:
		answer = wire.AppendRetry(nil, id, e.cookie(now, p.Peer, id, hello.Noise))
	case c != nil:
		if c.state != welcoming || c.peer != p.Peer {
			return false
		}
		answer = c.welcome
	case e.draining:
		answer = wire.AppendRefuse(nil, id, wire.RefusedClosing)
	case len(e.byID) >= e.config.MaxConns:
		answer = wire.AppendRefuse(nil, id, wire.RefusedBusy)
	default:
		answer = e.admit(now, p, id, hello.Noise, now.Sub(issued))
	}
	e.replies = append(e.replies, reply{p.Peer, answer})
	return true
}

func isUnicast(peer netip.AddrPort) bool {
	address := peer.Addr()
	return peer.Port() != 0 && (address.IsGlobalUnicast() || address.IsLoopback() || address.IsLinkLocalUnicast())
}

// cookie binds an address and a Hello's content to the time of issue.
func (e *Endpoint) cookie(issued units.Time, peer netip.AddrPort, id uint64, message []byte) (cookie wire.Cookie) {
	binary.BigEndian.PutUint64(cookie[:], uint64(issued)+e.clockMask)
	address := peer.Addr().As16()
	signed := slices.Concat(cookie[:8], address[:])
	signed = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint16(signed, peer.Port()), id)
	mac := hmac.New(sha256.New, e.cookieKey[:])
	mac.Write(append(signed, message...))
	copy(cookie[8:], mac.Sum(nil))
	return cookie
}

// admit tries each key, which costs only hashes until one fits, and returns the answer.
func (e *Endpoint) admit(now units.Time, p *packet.Packet, id uint64, message []byte, rtt time.Duration) []byte {
	for _, key := range e.config.Keys {
		handshake, err := e.newNoise(id, key, false, e.config.Rand)
		if err != nil {
			continue
		}
		payload, _, _, err := handshake.ReadMessage(nil, message)
		params, ok := wire.ParseParams(payload)
		if err != nil || !ok {
			continue
		}
		if key.public() && e.strangers() > e.config.MaxConns/16 {
			return wire.AppendRefuse(nil, id, wire.RefusedBusy)
		}
		c := e.newConn(id, welcoming)
		c.peer, c.key, c.isServer = p.Peer, key, true
		if p.Stamp != packet.StampUser {
			c.stamp = p.Stamp // a port's stamps may improve once it has checked its NIC's clock
		}
		if !c.takeQuota() {
			return wire.AppendRefuse(nil, id, wire.RefusedBusy)
		}
		c.openWindow()
		answer, receive, send, err := handshake.WriteMessage(nil, c.params())
		if err != nil { // the client's key is a point of low order
			c.finish(err)
			c.Release()
			break
		}
		c.welcome = wire.AppendWelcome(nil, id, answer)
		c.start(now, send, receive, params, rtt)
		e.add(c)
		return c.welcome
	}
	return wire.AppendRefuse(nil, id, wire.RefusedKey)
}

// takeQuota puts a client under its key's terms, and reports whether there is memory for it.
func (c *Conn) takeQuota() (ok bool) {
	if terms := c.endpoint.config.Quota; terms != nil {
		c.terms = terms(c.key)
	}
	if c.terms.Sending.Limited() {
		c.pace.sendCap, c.pace.receiveCap = openingCap, openingCap
		c.pending |= sendRateCap // for a client that does not read it in the Welcome
	}
	c.memory, ok = claimMemory(c.terms.Memory)
	return ok
}

func (e *Endpoint) strangers() (count int) {
	for _, c := range e.slots {
		if c != nil && c.stranger() {
			count++
		}
	}
	return count
}

// confirm opens a connection on the client's first authentic packet, which a
// replayed Hello can never produce.
func (c *Conn) confirm() {
	c.state, c.welcome, c.confirmed = open, nil, true
	c.endpoint.accepted = append(c.endpoint.accepted, c)
}

func (e *Endpoint) sendReplies(now units.Time, out []packet.Packet) int {
	n := min(len(e.replies), len(out))
	for i, reply := range e.replies[:n] {
		out[i].Data, out[i].Peer, out[i].At = append(out[i].Data[:0], reply.data...), reply.to, now
	}
	e.replies = slices.Delete(e.replies, 0, n)
	return n
}
