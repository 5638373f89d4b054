package service

import (
	"context"
	"sync"
	"time"

	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/internal/units"
)

// SharedCap holds connections of a client, which come and go, to one wire rate in each direction.
type SharedCap struct {
	// Limit is zero for none.
	Limit units.Rate

	mu       sync.Mutex
	governor governor
	conns    map[*flow]*engine.Conn
}

// Add gives a connection its part until remove is called.
func (s *SharedCap) Add(conn *engine.Conn) (remove func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.conns == nil {
		s.conns = map[*flow]*engine.Conn{}
	}
	f := &flow{conn: conn}
	s.conns[f] = conn
	s.governor.add(f, time.Now())
	s.assign(false)
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.conns, f)
		s.governor.remove(f)
	}
}

// Run moves the parts to where they are used, until ctx ends.
func (s *SharedCap) Run(ctx context.Context) {
	for tick := time.Tick(reviewEvery); s.Limit > 0; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		s.mu.Lock()
		for _, f := range s.governor.flows {
			s.governor.observe(f, s.conns[f].Stats(), time.Now())
		}
		s.assign(true)
		s.mu.Unlock()
	}
}

func (s *SharedCap) assign(review bool) {
	s.governor.assign(s.Limit, func([32]byte) units.Rate { return 0 }, time.Now(), review)
}
