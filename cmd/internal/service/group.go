package service

// A group is the sessions of one striped copy. The client opens the first, the leader, and
// gets a token. It opens the other members with that token, and then sends the leader a list
// of those that succeeded. So both ends stripe over the same sessions, even if some were
// refused or lost.

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/congestion"
)

// MaxGroup is the most sessions that one copy may use.
const MaxGroup = 64

// joinWait is how long a client may take to open the rest of its group.
const joinWait = 30 * time.Second

// memberList is the client's second message on a group's first session.
type memberList struct {
	Members []int `json:"members"`
}

var errTooOld = errors.New("the server's byteclock is too old for --parallel")

// OpenGroup opens up to that many sessions for files. Their controllers are coupled, so that
// together they take one flow's share of a bottleneck, and they divide MaxRate. If it opens
// fewer, shortfall says why.
func (c *Client) OpenGroup(ctx context.Context, sessions int) (conns []*engine.Conn, shortfall, err error) {
	coupling := new(congestion.Group)
	first, answer, err := c.open(ctx, request{Service: Files, Lead: sessions > 1}, coupling)
	switch {
	case err != nil:
		return nil, nil, err
	case sessions == 1:
		return []*engine.Conn{first}, nil, nil
	case answer.Group == "":
		return []*engine.Conn{first}, errTooOld, nil
	}
	others, failures := make([]*engine.Conn, sessions), make([]error, sessions)
	var opening sync.WaitGroup
	for member := 1; member < sessions; member++ {
		opening.Go(func() {
			others[member], _, failures[member] = c.open(ctx, request{Service: Files, Group: answer.Group, Member: member}, coupling)
		})
	}
	opening.Wait()
	var present memberList
	conns = []*engine.Conn{first}
	for member, conn := range others {
		if conn != nil {
			conns, present.Members = append(conns, conn), append(present.Members, member)
		} else if failures[member] != nil {
			shortfall = failures[member]
		}
	}
	coupling.SetSize(len(conns))
	c.MaxRate /= units.Rate(len(conns))
	for _, conn := range conns {
		conn.SetMaxRate(c.MaxRate, c.MaxRate)
	}
	_ = writeMessage(first, present) // the transfer reports a broken session
	return conns, shortfall, nil
}

// group is the server's record of a striped copy.
type group struct {
	token    string
	key      [32]byte
	coupling congestion.Group
	ended    chan struct{}

	mu      sync.Mutex
	members map[int]*engine.Conn // nil once the client has sent its memberList

	moved, progressed time.Time // the latest of its sessions' times, as in usage; under the server's lock
}

var errNoGroup = errors.New("it knows no such copy; perhaps several servers share its address")

// findGroup gives a session the group that it asks to lead or join, if it does.
func (s *Server) findGroup(session *Session) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch asked, key := &session.request, session.Conn.Key().Secret; {
	case asked.Service != Files:
	case asked.Group != "":
		g := s.groups[asked.Group]
		if g == nil || g.key != key {
			return errNoGroup
		}
		session.group, asked.Lead = g, false
	case asked.Lead:
		session.group = &group{token: rand.Text(), key: key, ended: make(chan struct{}), members: map[int]*engine.Conn{}}
		s.groups[session.group.token] = session.group
	}
	return nil
}

// endGroup ends the other members' sessions when the leader's transfer is over.
func (s *Server) endGroup(session *Session) {
	if g := session.group; g != nil && session.request.Lead {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.groups, g.token)
		close(g.ended)
	}
}

// lend gives a session's connection to its group for as long as that lasts.
func (s *Session) lend(ctx context.Context) error {
	g, member := s.group, s.request.Member
	g.mu.Lock()
	free := g.members != nil && g.members[member] == nil && member > 0 && member < MaxGroup
	if free {
		g.members[member] = s.Conn
	}
	g.mu.Unlock()
	if !free {
		return fmt.Errorf("the copy has no place %d", member)
	}
	s.Note("member", member)
	if err := s.Accept(); err != nil {
		return err
	}
	select {
	case <-g.ended:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// gather returns the other connections of the session's group, if it leads one.
func (s *Session) gather() (others []net.Conn, _ error) {
	g := s.group
	if g == nil {
		return nil, nil
	}
	var present memberList
	_ = s.Conn.SetReadDeadline(time.Now().Add(joinWait))
	if err := readMessage(s.Conn, &present); err != nil {
		return nil, fmt.Errorf("no list of the copy's sessions: %w", err)
	}
	_ = s.Conn.SetReadDeadline(time.Time{})
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, member := range slices.Compact(slices.Sorted(slices.Values(present.Members))) {
		if g.members[member] == nil {
			return nil, fmt.Errorf("session %d has not joined the copy", member)
		}
		others = append(others, g.members[member])
	}
	g.members = nil
	g.coupling.SetSize(1 + len(others))
	s.Note("sessions", 1+len(others))
	return others, nil
}
