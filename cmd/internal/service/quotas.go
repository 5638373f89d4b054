package service

import (
	"errors"
	"sync"

	"github.com/byteclock/byteclock/internal/quota"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

// fixedMemory is what a session of each service holds beside its connection.
var fixedMemory = map[string]units.Bytes{Files: 3 * units.MiB, Probe: units.MiB, Tunnel: 2 * relayBuffer}

// SessionMemory is the most that any session needs in order to start.
const SessionMemory = quota.PerConnection + 3*units.MiB

var errNoMemory = errors.New("it is at its memory limit; try again later")

// quotas is the rate and the memory that a server's connections share. It has a
// lock of its own, because workers take it and the server waits for workers.
type quotas struct {
	sending quota.Rate
	memory  quota.Memory

	mu sync.Mutex
	// byKey keeps removed keys, whose sessions may hold memory yet.
	byKey map[[32]byte]quota.Terms
}

func (q *quotas) apply(policy *Policy) {
	q.sending.Set(policy.MaxRate)
	sessions := policy.MaxSessions
	if sessions == 0 {
		sessions = 256
	}
	q.memory.Set(policy.Memory, sessions, SessionMemory)
	for _, account := range policy.Accounts {
		q.terms(account.Key).Sending.Set(account.MaxRate)
	}
}

func (q *quotas) terms(key transport.Key) quota.Terms {
	q.mu.Lock()
	defer q.mu.Unlock()
	terms, known := q.byKey[key.Secret]
	if !known {
		terms = quota.Terms{Sending: q.sending.Under(), Memory: q.memory.NewShare(key.Secret == [32]byte{})}
		q.byKey[key.Secret] = terms
	}
	return terms
}

// sessionMemory is a session's claim on the budget. Without a claim, all is granted.
type sessionMemory struct {
	mu       sync.Mutex
	claim    *quota.Claim
	borrowed units.Bytes
	released bool
}

// Borrow reports whether the session may hold so many more bytes, until Return or its end.
func (s *Session) Borrow(bytes int64) bool {
	m := &s.memory
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.released {
		return false
	}
	wanted := m.borrowed + units.Bytes(bytes)
	if m.claim.Borrow(wanted, m.borrowed) < wanted {
		m.claim.Borrow(0, m.borrowed)
		return false
	}
	m.borrowed = wanted
	return true
}

// Return gives back bytes that were borrowed.
func (s *Session) Return(bytes int64) {
	m := &s.memory
	m.mu.Lock()
	defer m.mu.Unlock()
	m.borrowed -= units.Bytes(bytes)
	m.claim.Borrow(0, m.borrowed)
}

func (m *sessionMemory) release() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.released = true
	m.claim.Release()
}
