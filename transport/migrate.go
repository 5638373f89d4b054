package transport

import (
	"net/netip"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/internal/wire"
)

const challengeLen = wire.Overhead + 9

// migration follows a client whose address changes, as when a NAT rebinds it.
// The new address gets nothing but Challenges, and no more bytes than it sent,
// until it has echoed one (RFC 9000, 8.2).
type migration struct {
	candidate netip.AddrPort
	token     uint64
	credit    int
	next      units.Time
	answer    uint64 // to the peer's last Challenge
}

func (m *migration) notice(c *Conn, p *packet.Packet) {
	if !isUnicast(p.Peer) {
		return
	}
	if p.Peer != m.candidate {
		m.candidate, m.token, m.credit = p.Peer, c.endpoint.random(), 0
	}
	m.credit = min(m.credit+len(p.Data), 2*challengeLen)
}

func (m *migration) deadline() units.Time {
	if m.credit < challengeLen {
		return units.Never
	}
	return m.next
}

func (c *Conn) sendChallenge(now units.Time, out *packet.Packet) {
	m := &c.migration
	m.credit, m.next = m.credit-challengeLen, now.Add(c.probeTimeout(0))
	c.emit(out, wire.AppendValue(out.Data[:wire.HeaderLen], wire.Challenge, m.token), now, silent)
	out.Peer = m.candidate
}

func (c *Conn) receiveResponse(now units.Time, token uint64) {
	m := &c.migration
	if !m.candidate.IsValid() || token != m.token {
		return
	}
	moved := m.candidate.Addr() != c.peer.Addr()
	c.peer, *m = m.candidate, migration{}
	c.pending |= sendPing
	if moved {
		c.searchMTU(now, min(startMTU, c.mtu.size))
	}
}
