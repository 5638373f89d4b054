package quota

import (
	"sync"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// Grain is the step in which memory is lent.
	Grain = 128 * units.KiB
	// PerConnection is the fixed part of a connection of the transport.
	PerConnection = units.MiB
)

// Memory is a budget. Each claim on it has a fixed part, with which its owner
// can always make progress, and may borrow more for speed.
//
// A window that was offered cannot be taken back, so a stalled borrower keeps
// what it has. Nobody may therefore borrow all that is left: a key takes at most
// three quarters of what other keys leave, and a claim two thirds of what its
// key's other claims leave (the dynamic thresholds of a switch's shared buffer).
type Memory struct {
	mu sync.Mutex
	// reserve is never lent, so that there is room for the fixed parts of sessions yet to come.
	limit, reserve  units.Bytes
	sessions        int
	fixed, borrowed units.Bytes
}

// Set sizes the budget for so many sessions, each with a fixed part of perSession.
// A limit of zero is none. What is held beyond a lowered limit drains away.
func (m *Memory) Set(limit units.Bytes, sessions int, perSession units.Bytes) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if limit <= 0 {
		limit = Unlimited
	}
	m.limit, m.sessions = limit, max(sessions, 1)
	m.reserve = min(units.Bytes(sessions)*perSession, limit/4*3)
}

// Held returns the bytes that are claimed.
func (m *Memory) Held() units.Bytes {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.fixed + m.borrowed
}

// Share is one key's part of a Memory.
type Share struct {
	memory          *Memory
	untrusted       bool
	fixed, borrowed units.Bytes
}

// NewShare returns a key's share. The fixed parts of an untrusted one stay within a quarter of the budget.
func (m *Memory) NewShare(untrusted bool) *Share { return &Share{memory: m, untrusted: untrusted} }

// Modest returns an amount that every session could borrow at once and still leave most of the
// budget free.
func (s *Share) Modest() units.Bytes {
	if s == nil {
		return Unlimited
	}
	m := s.memory
	m.mu.Lock()
	defer m.mu.Unlock()
	return (m.limit - m.reserve) / units.Bytes(4*m.sessions)
}

// Claim is what one owner holds. A nil Claim is granted everything.
type Claim struct {
	share           *Share
	fixed, borrowed units.Bytes
}

// Claim sets fixed bytes aside, or reports that they are not there.
func (s *Share) Claim(fixed units.Bytes) (claim *Claim, ok bool) {
	if s == nil {
		return nil, true
	}
	m := s.memory
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.fixed+m.borrowed+fixed > m.limit || (s.untrusted && s.fixed+fixed > m.limit/4) {
		return nil, false
	}
	m.fixed, s.fixed = m.fixed+fixed, s.fixed+fixed
	return &Claim{share: s, fixed: fixed}, true
}

// Borrow changes what is held beyond the fixed part to wanted, or as near as the
// budget allows, and returns it. It keeps inUse, which an earlier call granted.
func (c *Claim) Borrow(wanted, inUse units.Bytes) units.Bytes {
	if c == nil {
		return max(wanted, inUse)
	}
	s, m := c.share, c.share.memory
	m.mu.Lock()
	defer m.mu.Unlock()
	ofKey := (m.limit - max(m.reserve, m.fixed) - (m.borrowed - s.borrowed)) / 4 * 3
	allowed := (ofKey - (s.borrowed - c.borrowed)) / 3 * 2
	granted := max(min(roundUp(wanted), allowed/Grain*Grain), min(roundUp(inUse), c.borrowed), 0)
	c.setBorrowed(granted)
	return granted
}

func roundUp(n units.Bytes) units.Bytes { return (n + Grain - 1) / Grain * Grain }

func (c *Claim) setBorrowed(n units.Bytes) {
	c.share.borrowed += n - c.borrowed
	c.share.memory.borrowed += n - c.borrowed
	c.borrowed = n
}

// Release gives everything back. A second call does nothing.
func (c *Claim) Release() {
	if c == nil {
		return
	}
	m := c.share.memory
	m.mu.Lock()
	defer m.mu.Unlock()
	c.setBorrowed(0)
	m.fixed, c.share.fixed, c.fixed = m.fixed-c.fixed, c.share.fixed-c.fixed, 0
}
