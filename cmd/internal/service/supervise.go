package service

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

const (
	reviewEvery = 200 * time.Millisecond
	// keepAliveBytes bounds the keep-alives that a stalled transfer sends between two reviews.
	keepAliveBytes = 64
)

// usage is what the server has seen of a session. Its lock guards all but started.
type usage struct {
	// moved is when any byte was last sent or received. progressed leaves out keep-alives.
	started, moved, progressed time.Time
	stats                      transport.Stats
	flow                       flow
}

// wakeSupervisor starts the reviews, if they had stopped.
func (s *Server) wakeSupervisor() {
	select {
	case s.admitted <- struct{}{}:
	default:
	}
}

// supervise expires sessions and shares the rate caps out. It sleeps while there are none.
func (s *Server) supervise(ctx context.Context) {
	var tick <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.admitted:
		case <-tick:
			tick = nil
			s.review()
		}
		if tick == nil && s.Sessions() > 0 {
			tick = time.After(reviewEvery)
		}
	}
}

func (s *Server) review() {
	s.mu.Lock()
	sessions := slices.Collect(maps.Keys(s.sessions))
	s.mu.Unlock()
	for _, session := range sessions {
		stats := session.Conn.Stats()
		s.mu.Lock()
		if _, running := s.sessions[session]; running {
			now := time.Now()
			s.account(session, stats, now)
			s.expire(session, now)
		}
		s.mu.Unlock()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.assignCaps(true)
}

// account adds what a session did since it was last seen to the totals.
func (s *Server) account(session *Session, stats transport.Stats, now time.Time) {
	u := &session.usage
	moved := [2]units.Bytes{stats.Delivered - u.stats.Delivered, stats.Received - u.stats.Received}
	for direction, bytes := range moved {
		s.totals.bytes[byteLabels{session.Conn.Key().Name, direction}] += bytes
		if bytes > 0 {
			u.moved = now
		}
		if bytes > keepAliveBytes {
			u.progressed = now
		}
	}
	if g := session.group; g != nil { // a session that has had no stripe lately is not idle
		g.moved, g.progressed = later(g.moved, u.moved), later(g.progressed, u.progressed)
		u.moved, u.progressed = g.moved, g.progressed
	}
	s.totals.packets += stats.Local.Packets - u.stats.Local.Packets
	s.totals.lost += max(stats.Local.Lost-u.stats.Local.Lost, 0)
	u.stats = stats
	if u.flow.conn != nil {
		s.governor.observe(&u.flow, stats, now)
	}
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func (s *Server) expire(session *Session, now time.Time) {
	if isTest(session.request.Service) {
		if limit := session.MaxTest; limit > 0 && now.Sub(session.usage.started) > limit+testGrace {
			session.cancel(fmt.Errorf("the server allows tests of at most %s", limit))
		}
	} else if limit := s.policy.Idle; limit > 0 && now.Sub(session.usage.moved) > limit {
		session.cancel(fmt.Errorf("the session was idle for %s", limit))
	}
}

// govern puts a session under the caps before its first byte, so that a short transfer keeps to them too.
func (s *Server) govern(session *Session) {
	f := &session.usage.flow
	f.conn, f.key = session.Conn, session.Account.Key.Secret
	if session.request.Service == Probe {
		var asked struct{ Reverse bool }
		_ = session.Params(&asked) // the handler refuses a bad request
		f.probes = [2]bool{sending: asked.Reverse, receiving: !asked.Reverse}
	}
	s.governor.add(f, time.Now())
	s.assignCaps(false)
}

func (s *Server) assignCaps(review bool) {
	s.governor.assign(s.policy.MaxRate, func(secret [32]byte) units.Rate {
		if account := s.policy.account(transport.Key{Secret: secret}); account != nil {
			return account.MaxRate
		}
		return 0 // its sessions are ending
	}, time.Now(), review)
}
