package service

import (
	"errors"
	"fmt"
	"time"
)

var errDisplaced = errors.New("the transfer had stalled, and the server needed its place for another key; try again later")

func isTest(service string) bool { return service == Bench || service == Probe }

// admit gives a session its place, its memory and its caps, or says why not.
func (s *Server) admit(session *Session) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	account, held := s.policy.account(session.Conn.Key()), map[[32]byte]int{}
	for other := range s.sessions {
		held[other.Account.Key.Secret]++
	}
	switch {
	case s.draining:
		return errDraining
	case account == nil:
		return errRevoked
	case account.Keyless() && !isTest(session.request.Service):
		return errors.New("without a key it only answers probe and bench; give --key-file")
	}
	full := s.policy.MaxSessions > 0 && len(s.sessions) >= s.policy.MaxSessions
	keyFull := account.MaxSessions > 0 && held[account.Key.Secret] >= account.MaxSessions
	switch {
	case full && (keyFull || !s.displaceFor(account, held)):
		return fmt.Errorf("it is at its limit of %d sessions; try again later", s.policy.MaxSessions)
	case keyFull:
		return fmt.Errorf("this key is at its limit of %d sessions; try again later", account.MaxSessions)
	}
	memory, fixed := s.quotas.terms(account.Key).Memory, fixedMemory[session.request.Service]
	claim, ok := memory.Claim(fixed)
	if !ok && s.displaceFor(account, held) {
		claim, ok = memory.Claim(fixed)
	}
	if !ok {
		return errNoMemory
	}
	session.memory.claim = claim
	session.Account, session.MaxTest = account, s.policy.MaxTest
	s.sessions[session] = struct{}{}
	s.govern(session)
	s.wakeSupervisor()
	return nil
}

// displaceFor evicts a stalled transfer from a full server, and reports whether it found one.
// Otherwise transfers to a disk that hangs would keep every other key out until they expire.
// It picks the one that has stalled longest, among keys that hold at least two sessions more
// than the newcomer's.
func (s *Server) displaceFor(newcomer *Account, held map[[32]byte]int) bool {
	if newcomer.Keyless() {
		return false
	}
	var stalled *Session
	since := time.Now().Add(-stuckAfter)
	for other := range s.sessions {
		if other.request.Service == Files && held[other.Account.Key.Secret] >= held[newcomer.Key.Secret]+2 && other.usage.progressed.Before(since) {
			stalled, since = other, other.usage.progressed
		}
	}
	if stalled == nil {
		return false
	}
	stalled.cancel(errDisplaced)
	held[stalled.Account.Key.Secret]--
	s.vacate(stalled)
	return true
}

// vacate frees a session's place. A second call does nothing.
func (s *Server) vacate(session *Session) {
	delete(s.sessions, session)
	s.governor.remove(&session.usage.flow)
	session.memory.release()
}
