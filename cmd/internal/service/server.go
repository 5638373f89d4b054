package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/internal/fault"
	"github.com/byteclock/byteclock/internal/quota"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/congestion"
)

const (
	// requestWait is how long a client may take to say what it wants.
	requestWait = 10 * time.Second
	// testGrace lets a measurement of the longest length start and drain.
	testGrace = 5 * time.Second
)

var (
	errDraining = errors.New("the server is shutting down")
	errRevoked  = errors.New("the key's rights were changed")
)

// Server answers the clients of its workers.
type Server struct {
	workers  []*engine.Worker
	handlers map[string]Handler
	log      zerolog.Logger
	running  sync.WaitGroup
	quotas   quotas
	admitted chan struct{} // wakes the supervisor

	// mu guards what follows, and the usage of each session.
	mu       sync.Mutex
	policy   *Policy
	sessions map[*Session]struct{}
	groups   map[string]*group // by token
	governor governor
	draining bool
	totals   totals
}

// NewServer returns a server for workers that are running and have no keys yet.
func NewServer(workers []*engine.Worker, policy Policy, handlers map[string]Handler, log zerolog.Logger) *Server {
	s := &Server{
		workers: workers, handlers: handlers, log: log, admitted: make(chan struct{}, 1),
		quotas: quotas{byKey: map[[32]byte]quota.Terms{}}, governor: governor{backstop: true},
		sessions: map[*Session]struct{}{}, groups: map[string]*group{}, totals: newTotals(),
	}
	for _, worker := range workers {
		worker.SetQuota(s.quotas.terms)
	}
	s.Reload(policy)
	return s
}

// Serve runs until ctx ends or a worker fails, then aborts the sessions that remain.
func (s *Server) Serve(ctx context.Context) error {
	inner, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	s.running.Go(func() { s.supervise(inner) })
	for _, worker := range s.workers {
		s.running.Go(func() {
			for {
				conn, err := worker.Accept(inner)
				if err != nil {
					fail(err)
					return
				}
				s.running.Go(func() { s.serve(inner, conn) })
			}
		})
	}
	s.running.Wait()
	if ctx.Err() != nil {
		return nil
	}
	return context.Cause(inner)
}

// Reload changes the policy. Sessions go on, under the new caps, unless their key has lost a right.
func (s *Server) Reload(policy Policy) {
	s.mu.Lock()
	s.policy = &policy
	s.quotas.apply(&policy)
	s.assignCaps(true)
	for session := range s.sessions {
		if session.Account.narrowedTo(policy.account(session.Account.Key)) {
			session.cancel(errRevoked)
		}
	}
	s.mu.Unlock()
	for _, worker := range s.workers {
		worker.SetKeys(policy.Keys())
	}
}

// Drain refuses new clients, and waits up to limit, if that is not zero, for the sessions to end.
func (s *Server) Drain(limit time.Duration) {
	s.mu.Lock()
	s.draining = true
	s.mu.Unlock()
	for _, worker := range s.workers {
		worker.Drain()
	}
	for start := time.Now(); s.Sessions() > 0 && (limit == 0 || time.Since(start) < limit); {
		time.Sleep(20 * time.Millisecond)
	}
}

// Sessions returns how many sessions are running.
func (s *Server) Sessions() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.sessions)
}

// Healthy returns an error once the server takes no new clients.
func (s *Server) Healthy() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.draining {
		return errDraining
	}
	return nil
}

func (s *Server) serve(ctx context.Context, conn *engine.Conn) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go abortWith(ctx, conn)
	start := time.Now()
	session := &Session{Conn: conn, cancel: cancel, notes: map[string]any{}, usage: usage{started: start, moved: start, progressed: start}}

	err := fault.Run(func() error { return s.run(ctx, session) })
	s.endGroup(session)
	caught, panicked := errors.AsType[*fault.Panic](errors.Join(err, conn.Err()))
	if err != nil {
		err = cmp.Or(context.Cause(ctx), err)
	}
	switch {
	case panicked:
		s.log.Error().Str("error", loggable(caught.Error())).Str("stack", caught.Stack).Msg("a session panicked; please report this")
		conn.Abort("internal error")
		err = caught
	case err == nil:
		err = conn.Close()
	case session.accepted:
		conn.Abort(err.Error())
	default:
		_ = conn.SetWriteDeadline(time.Now().Add(requestWait))
		_ = writeMessage(conn, response{Error: loggable(err.Error())}) // the refusal is what gets logged
		_ = conn.Close()
	}
	s.finish(session, err)
}

func (s *Server) run(ctx context.Context, session *Session) error {
	conn, asked := session.Conn, &session.request
	_ = conn.SetReadDeadline(time.Now().Add(requestWait))
	if err := readMessage(conn, asked); err != nil {
		return fmt.Errorf("no request: %w", err)
	}
	_ = conn.SetReadDeadline(time.Time{})
	handler := s.handlers[asked.Service]
	if handler == nil {
		return fmt.Errorf("there is no service %q", asked.Service)
	}
	if err := s.findGroup(session); err != nil {
		return err
	}
	var coupling *congestion.Group
	if session.group != nil {
		coupling = &session.group.coupling
	}
	s.mu.Lock()
	keep := s.policy.KeepController
	s.mu.Unlock()
	if !keep {
		if err := setController(conn, asked.CC, asked.Share, coupling); err != nil {
			return err
		}
	}
	if err := s.admit(session); err != nil {
		return err
	}
	return handler(ctx, session)
}

// finish writes the session's one log record.
func (s *Server) finish(session *Session, err error) {
	stats, elapsed := session.Conn.Stats(), time.Since(session.usage.started)
	service, outcome, record := session.request.Service, "done", s.log.Info()
	if s.handlers[service] == nil {
		service = "unknown"
	}
	if err != nil {
		outcome, record = "failed", s.log.Warn().Str("error", loggable(err.Error()))
		if !session.accepted {
			outcome = "refused"
		}
	}
	record.Str("service", service).Str("outcome", outcome).Str("key", session.Conn.Key().Name).Stringer("peer", stats.Peer).
		Int64("bytes_sent", int64(stats.Delivered)).Int64("bytes_received", int64(stats.Received)).
		Float64("seconds", elapsed.Round(time.Microsecond).Seconds()).
		Int64("goodput_bps", int64(units.RateOf(stats.Delivered+stats.Received, elapsed))).
		Int64("packets_sent", stats.Local.Packets+stats.Remote.Packets).Int64("packets_lost", stats.Local.Lost+stats.Remote.Lost).
		Int("mtu", stats.Local.MTU).Fields(session.notes).Msg("session")

	s.mu.Lock()
	defer s.mu.Unlock()
	s.account(session, stats, time.Now())
	s.totals.sessions[sessionLabels{service, outcome}]++
	s.vacate(session)
}
