package service

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/transport"
)

func (r *rig) client(key transport.Key) *Client {
	return &Client{Workers: []*engine.Worker{r.dialer}, Server: r.addr, Key: key}
}

func TestGroupTakesOnlyItsOwnMembers(t *testing.T) {
	root := t.TempDir()
	r := newRig(t, Policy{Accounts: []Account{{Key: alice, Root: root}, {Key: bob, Root: root}}}, map[string]Handler{Files: ServeFiles})
	first, answer, err := r.client(alice).open(t.Context(), request{Service: Files, Lead: true}, nil)
	if err != nil {
		t.Fatal(err)
	}
	var member *engine.Conn
	for _, c := range []struct {
		key    transport.Key
		token  string
		member int
		fails  string
	}{
		{bob, answer.Group, 1, "no such copy"}, {alice, "guess", 1, "no such copy"}, {alice, answer.Group, MaxGroup, "no place"},
		{alice, answer.Group, 1, ""}, {alice, answer.Group, 1, "no place"},
	} {
		conn, _, err := r.client(c.key).open(t.Context(), request{Service: Files, Group: c.token, Member: c.member}, nil)
		if (err == nil) != (c.fails == "") || err != nil && !strings.Contains(err.Error(), c.fails) {
			t.Fatalf("%+v: %v", c, err)
		} else if err == nil {
			member = conn
		}
	}
	if err := writeMessage(first, memberList{Members: []int{1, 2}}); err != nil {
		t.Fatal(err)
	}
	expectAbort(t, first, "session 2 has not joined")
	_ = member.SetReadDeadline(time.Now().Add(30 * time.Second))
	if err := member.Discard(); err != nil {
		t.Errorf("a member must end with its group: %v", err)
	}
}

// A released server ignores the request for a group, and answers with no token.
func TestGroupFallsBackToOneSession(t *testing.T) {
	released := func(_ context.Context, s *Session) error {
		return errors.Join(writeMessage(s.Conn, struct{}{}), s.Conn.Discard())
	}
	r := newRig(t, Policy{Accounts: []Account{{Key: alice}}}, map[string]Handler{Files: released})
	conns, shortfall, err := r.client(alice).OpenGroup(t.Context(), 4)
	if err != nil || len(conns) != 1 || !errors.Is(shortfall, errTooOld) {
		t.Fatalf("%d sessions: %v, %v", len(conns), shortfall, err)
	}
	if _ = conns[0].Close(); conns[0].Stats().Delivered > 60 {
		t.Error("more than the request was sent")
	}
}

func TestGroupIsIdleOnlyAsAWhole(t *testing.T) {
	s, g, start := &Server{totals: newTotals()}, new(group), time.Now()
	r := newRig(t, Policy{Accounts: []Account{{Key: alice}}})
	conn := must(r.open(alice, Files, nil))
	busy, quiet := &Session{Conn: conn, group: g}, &Session{Conn: conn, group: g}
	s.account(busy, transport.Stats{Received: 1000}, start)
	if s.account(quiet, transport.Stats{}, start.Add(time.Second)); quiet.usage.moved != start || quiet.usage.progressed != start {
		t.Errorf("%+v", quiet.usage)
	}
}
