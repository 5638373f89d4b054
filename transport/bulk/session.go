package bulk

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/byteclock/byteclock/internal/fault"
	"github.com/byteclock/byteclock/transport/bulk/internal/stripe"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

const (
	progressEvery = 100 * time.Millisecond
	workingEvery  = 500 * time.Millisecond
	// After so many flushes, small frames are gathered for a while before the next.
	promptFlushes = 32
	gatherFor     = 4 * time.Millisecond
	// lastWords bounds the wait for the peer to read our last frame.
	lastWords = 2 * time.Second
	// hurriedWords is the shorter bound after an interrupt, when the user is waiting.
	hurriedWords = 200 * time.Millisecond
)

// A session is one end of one transfer: the stream, the goroutines that use it
// and the account. The first failure cancels them all.
type session struct {
	ctx     context.Context //nolint:containedctx // a session lasts for one call
	caller  context.Context //nolint:containedctx // to tell an interruption from a failure
	cancel  context.CancelCauseFunc
	workers sync.WaitGroup

	conn net.Conn
	peer string // "client" or "server"
	in   *wire.Reader
	out  *wire.Writer
	// stripes is conn, if that has more lanes than one.
	stripes *stripe.Conn
	lanes   int

	terms
	access Access // on a server
	memory allowance
	account

	busy     atomic.Int32 // while it is not zero, the peer is told that this end is working
	flushes  atomic.Int64
	flushed  atomic.Int64 // when, as the time since the session began
	speaking sync.Mutex
	reported bool // the Report has been sent
}

// A peerError came from the peer or the stream, so no Abort is sent for it.
type peerError struct{ error }

func (e peerError) Unwrap() error { return e.error }

func newSession(ctx context.Context, conn net.Conn, peer string, options Options) *session {
	s := &session{caller: ctx, conn: conn, peer: peer, terms: terms{options: options}, lanes: 1}
	if all, ok := conn.(striped); ok {
		s.stripes = stripe.Join(append([]net.Conn{all.Conn}, all.others...))
		s.conn, s.lanes = s.stripes, 1+len(all.others)
	}
	s.ctx, s.cancel = context.WithCancelCause(ctx)
	s.in, s.out = wire.NewReader(stream{s}), wire.NewWriter(stream{s})
	s.start()
	return s
}

// stream makes a failure of the connection end the session.
type stream struct{ *session }

func (s stream) Read(data []byte) (int, error) {
	n, err := s.conn.Read(data)
	if n > 0 || err == nil {
		return n, nil
	}
	if errors.Is(err, wire.ErrProtocol) {
		return 0, err
	}
	if errors.Is(err, io.EOF) {
		return 0, s.broken(caused{causeLost, fmt.Errorf("the %s ended the transfer early", s.peer)})
	}
	return 0, s.lost(err)
}

func (s stream) Write(data []byte) (int, error) {
	n, err := s.conn.Write(data)
	if err == nil {
		return n, nil
	}
	// The peer's reason for leaving may be about to be read.
	select {
	case <-s.ctx.Done():
	case <-time.After(hurriedWords):
	}
	return n, s.lost(err)
}

func (s *session) lost(err error) error {
	return s.broken(caused{causeLost, fmt.Errorf("connection to the %s lost: %w", s.peer, err)})
}

func (s *session) broken(err error) error {
	s.cancel(peerError{err})
	return context.Cause(s.ctx)
}

func (s *session) serving() bool { return s.peer == "client" }

// next returns the peer's next message, and an Abort as an error.
func (s *session) next() (wire.Message, error) {
	if err := s.greeting(); err != nil {
		return nil, err
	}
	for {
		message, err := s.in.Next()
		if err != nil {
			return nil, err
		}
		switch message := message.(type) {
		case *wire.Working:
		case *wire.Cause:
			s.theirCause = knownCause(message.Name)
		case *wire.Abort:
			return nil, s.broken(caused{s.peerCause(message.Reason), fmt.Errorf("%s: %s", s.peer, printable(message.Reason))})
		default:
			return message, nil
		}
	}
}

// working keeps the stream from looking idle until stop is called. A large file
// or a paused pipe may take longer than a server waits for data.
func (s *session) working() (stop func()) {
	s.busy.Add(1)
	return func() { s.busy.Add(-1) }
}

func (s *session) keepAlive() error {
	for ticks := time.Tick(workingEvery); ; {
		select {
		case <-s.ctx.Done():
			return nil
		case <-ticks:
			if s.busy.Load() > 0 {
				_ = s.mention(&wire.Working{}) // a broken stream ends the session by itself
			}
		}
	}
}

func (s *session) say(message wire.Message) error {
	if err := s.out.Put(message); err != nil {
		return err
	}
	return s.out.Flush()
}

// mention sends an optional message, unless the Report, which must be last, has been sent.
func (s *session) mention(message wire.Message) error {
	s.speaking.Lock()
	defer s.speaking.Unlock()
	if s.reported {
		return nil
	}
	return s.say(message)
}

func (s *session) sayReport() error {
	s.speaking.Lock()
	defer s.speaking.Unlock()
	s.reported = true
	report, cause := s.report()
	s.sayCause(cause)
	return s.say(report)
}

func (s *session) sayCause(cause string) {
	if cause != "" && s.modern.Load() {
		_ = s.out.Put(&wire.Cause{Name: cause}) // the frame that follows reports a broken stream
	}
}

// spawn runs work alongside the caller. Its failure ends the session.
func (s *session) spawn(work func() error) {
	s.workers.Go(func() {
		if err := fault.Run(work); err != nil {
			s.cancel(err)
		}
	})
}

func (s *session) flush() error {
	s.flushes.Add(1)
	s.flushed.Store(int64(time.Since(s.began)))
	return s.out.Flush()
}

// take receives from queue, first flushing the stream if it would have to wait.
// ok is false once the queue is closed.
func take[T any](s *session, queue <-chan T) (value T, ok bool, err error) {
	if len(queue) == 0 && s.flushes.Load() > promptFlushes {
		// Let entries gather. Otherwise a fast consumer would flush, and send a packet, for
		// each one.
		time.Sleep(time.Duration(s.flushed.Load()) + gatherFor - time.Since(s.began))
	}
	if len(queue) == 0 {
		if err := s.flush(); err != nil {
			return value, false, err
		}
	}
	select {
	case value, ok = <-queue:
		return value, ok, nil
	case <-s.ctx.Done():
		return value, false, context.Cause(s.ctx)
	}
}

// interruptible runs a read or write that no deadline can stop, such as one on
// a terminal. If the session ends first, call is left running.
func (s *session) interruptible(call func() error) error {
	done := make(chan error, 1)
	go func() { done <- fault.Run(call) }()
	select {
	case err := <-done:
		return err
	case <-s.ctx.Done():
		return context.Cause(s.ctx)
	}
}

var errFinished = errors.New("the transfer is over")

func (s *session) run(transfer func() error) (Summary, error) {
	s.workers.Go(s.watch)
	s.spawn(s.keepAlive)
	err := fault.Run(transfer)
	if err == nil {
		s.cancel(errFinished)
	} else {
		s.cancel(err)
		err = context.Cause(s.ctx)
	}
	s.workers.Wait()
	s.memory.close()
	if s.part(err); s.stripes != nil {
		_ = s.stripes.Close() // it cannot fail
	}
	if s.options.Progress != nil {
		s.options.Progress(s.progress())
	}
	summary := s.close()
	switch {
	case err != nil && s.caller.Err() != nil:
		summary.Cause = causeInterrupted
	case err != nil:
		summary.Cause = causeOf(err)
	case summary.Failed > 0:
		err = incomplete(summary)
	}
	return summary, err
}

// watch reports progress. When the session ends, it sets deadlines to unblock reads and
// writes.
func (s *session) watch() {
	var ticks <-chan time.Time
	if s.options.Progress != nil {
		ticks = time.Tick(progressEvery)
	}
	for {
		select {
		case <-ticks:
			s.options.Progress(s.progress())
		case <-s.ctx.Done():
			_ = s.conn.SetReadDeadline(time.Now())
			_ = s.conn.SetWriteDeadline(time.Now().Add(s.patience(context.Cause(s.ctx))))
			return
		}
	}
}

func (s *session) patience(cause error) time.Duration {
	switch {
	case errors.As(cause, new(peerError)):
		return 0
	case s.caller.Err() != nil:
		return hurriedWords
	}
	return lastWords
}

// part tells the peer why the transfer failed, if it did. The end that sent the last frame
// then waits for the other to close, since closing first could discard that frame.
func (s *session) part(failure error) {
	_ = s.conn.SetDeadline(time.Now().Add(s.patience(failure)))
	if failure != nil && !errors.As(failure, new(peerError)) {
		reason, cause := failure.Error(), causeOf(failure)
		if s.caller.Err() != nil {
			reason, cause = "interrupted", causeLost // as the peer sees it
		}
		s.sayCause(cause)
		_ = s.say(&wire.Abort{Reason: shorten(reason)})
	}
	if s.hangUp() && (failure != nil || !s.sending) {
		_, _ = io.Copy(io.Discard, s.conn)
	}
	_ = s.conn.SetDeadline(time.Time{})
}

// hangUp ends the outgoing stream, if the connection can do that.
func (s *session) hangUp() bool {
	half, ok := s.conn.(interface{ CloseWrite() error })
	return ok && half.CloseWrite() == nil
}
