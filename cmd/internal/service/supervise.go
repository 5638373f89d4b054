package service

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

const (
	reviewEvery = 200 * time.Millisecond
	// A session whose goodput is over this part of its wire cap would take more.
	usesItsCap = 0.7
	unlimited  = units.Rate(math.MaxFloat64)
)

// Directions, as the server sees them.
const (
	sending = iota
	receiving
)

// usage is what the server has seen of a session. Its lock guards all but started.
type usage struct {
	started, moved, seen time.Time
	stats                transport.Stats
	// cap is in force; demand is what it seems to want. Zero means no limit in both.
	cap, demand [2]units.Rate
}

func (s *Server) review() {
	select {
	case s.changed <- struct{}{}:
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
		case <-s.changed:
		case <-tick:
			tick = nil
			s.measure()
		}
		s.mu.Lock()
		if s.assignCaps(); tick == nil && len(s.sessions) > 0 {
			tick = time.After(reviewEvery)
		}
		s.mu.Unlock()
	}
}

func (s *Server) measure() {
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
		u.demand[direction] = 0
		if rate := units.RateOf(bytes, now.Sub(u.seen)); !u.seen.IsZero() && rate < u.cap[direction]*usesItsCap {
			u.demand[direction] = max(rate*1.1, 1)
		}
	}
	s.totals.packets += stats.Local.Packets - u.stats.Local.Packets
	s.totals.lost += max(stats.Local.Lost-u.stats.Local.Lost, 0)
	u.stats, u.seen = stats, now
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

// assignCaps gives each session a max-min fair part of its key's cap and of the total.
func (s *Server) assignCaps() {
	byAccount := map[*Account][]*Session{}
	for session := range s.sessions {
		if account := s.policy.account(session.Account.Key); account != nil {
			byAccount[account] = append(byAccount[account], session)
		}
	}
	keyLevels := map[*Account][2]units.Rate{}
	var total [2]units.Rate
	for direction := range total {
		var all []units.Rate
		for account, sessions := range byAccount {
			demands := make([]units.Rate, len(sessions))
			for i, session := range sessions {
				demands[i] = orUnlimited(session.usage.demand[direction])
			}
			levels := keyLevels[account]
			levels[direction] = fairLevel(account.MaxRate, demands)
			keyLevels[account] = levels
			for _, demand := range demands {
				all = append(all, min(demand, levels[direction]))
			}
		}
		total[direction] = fairLevel(s.policy.MaxRate, all)
	}
	for account, sessions := range byAccount {
		var caps [2]units.Rate
		for direction := range caps {
			if level := min(total[direction], keyLevels[account][direction]); level < unlimited {
				caps[direction] = level
			}
		}
		for _, session := range sessions {
			if session.usage.cap != caps {
				session.usage.cap = caps
				session.Conn.SetMaxRate(caps[sending], caps[receiving])
			}
		}
	}
}

func orUnlimited(rate units.Rate) units.Rate {
	if rate <= 0 {
		return unlimited
	}
	return rate
}

// fairLevel returns the cap for each at which the demands together just fill the limit.
func fairLevel(limit units.Rate, demands []units.Rate) units.Rate {
	if limit <= 0 {
		return unlimited
	}
	for i, demand := range slices.Sorted(slices.Values(demands)) {
		if left := len(demands) - i; left == 1 || demand >= limit/units.Rate(left) {
			return limit / units.Rate(left)
		}
		limit -= demand
	}
	return limit
}
