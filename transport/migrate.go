package transport

import (
	"net/netip"
	"time"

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
	// began is when the server first saw the candidate, or the client its
	// Challenge. The exchange gives each the new path's first round trip.
	began units.Time
	// moves counts the changes of IP address.
	moves uint64
}

func (c *Conn) noticeAddress(now units.Time, p *packet.Packet) {
	if !isUnicast(p.Peer) {
		return
	}
	m := &c.migration
	if p.Peer != m.candidate {
		m.candidate, m.token, m.credit, m.began = p.Peer, c.endpoint.random(), 0, now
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

func (c *Conn) receiveChallenge(now units.Time, token uint64) {
	if m := &c.migration; token != m.answer {
		m.answer, m.began = token, now
	}
	c.pending |= sendResponse
}

func (c *Conn) receiveResponse(now units.Time, token uint64) {
	m := &c.migration
	if !m.candidate.IsValid() || token != m.token {
		return
	}
	// A new port alone is a NAT's doing, on the same path.
	moved := m.candidate.Addr() != c.peer.Addr()
	c.peer, m.candidate, m.credit, m.next = m.candidate, netip.AddrPort{}, 0, 0
	c.pending |= sendPing
	if moved {
		m.moves++
		c.pending |= sendMoved
		c.restartPath(now)
	}
}

// receiveMoved is how a client behind a NAT learns that its path has changed.
func (c *Conn) receiveMoved(now units.Time, moves uint64) {
	if m := &c.migration; !c.isServer && m.began != 0 && moves > m.moves {
		m.moves = moves
		c.restartPath(now)
	}
}

// restartPath forgets the old path's rate, round trip and MTU (RFC 9000, 9.4).
// Packets that were sent on it count for none of the new figures.
func (c *Conn) restartPath(now units.Time) {
	f := &c.flight
	f.pathFrom, f.controlledFrom = f.next, f.next
	f.reorderPackets, f.reorderTime, f.tailProbes = firstReorderPackets, 0, 0
	c.rtt.init(&c.path, max(now.Sub(c.migration.began), time.Microsecond))
	if c.newController != nil {
		c.controller = c.newController()
	} else {
		c.controller.Stalled(now, &c.path)
	}
	c.searchMTU(now, min(startMTU, c.mtu.size))
}
