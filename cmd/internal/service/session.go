package service

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/internal/report"
)

// Handler runs one service. It checks the request, calls Accept, and does the
// job. An error before Accept is the refusal that the client prints; after it,
// the reason for an abort. The server closes the connection, and aborts it when ctx ends.
type Handler func(ctx context.Context, s *Session) error

// Session is one client's connection, as a handler sees it.
type Session struct {
	Conn    *engine.Conn
	Account *Account
	// MaxTest is the longest measurement allowed, or zero. A handler should
	// refuse a longer one: the server cuts it off soon after.
	MaxTest time.Duration

	request  request
	group    *group
	accepted bool
	notes    map[string]any
	cancel   context.CancelCauseFunc
	usage    usage
	memory   sessionMemory
}

// Params decodes what the client gave to Open.
func (s *Session) Params(into any) error {
	if len(s.request.Params) == 0 {
		return nil
	}
	if err := json.Unmarshal(s.request.Params, into); err != nil {
		return fmt.Errorf("bad request: %w", err)
	}
	return nil
}

// Accept tells the client to go ahead.
func (s *Session) Accept() error {
	s.accepted = true
	var answer response
	if s.group != nil {
		answer.Group = s.group.token
	}
	return writeMessage(s.Conn, answer)
}

// Note adds a field to the session's log record.
func (s *Session) Note(name string, value any) {
	if text, ok := value.(string); ok {
		value = loggable(text)
	}
	s.notes[name] = value
}

// loggable bounds and cleans text that may come from a peer.
func loggable(text string) string {
	const longest = 1000
	return report.Clean(text[:min(len(text), longest)])
}
