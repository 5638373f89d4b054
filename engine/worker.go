// Package engine runs the transport on a packet port. Dial and Listen give a
// net.Conn over UDP sockets; a Worker does the same on any port.
package engine

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"runtime"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/fault"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/quota"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
	"github.com/byteclock/byteclock/transport/congestion"
)

const (
	// fullPortWait bounds a wait for room in the port.
	fullPortWait = time.Millisecond
	// acceptBacklog is how many clients may wait for Accept.
	acceptBacklog = 1024
)

// Worker owns one port and the connections on it; workers share nothing. One
// goroutine calls Run, or Step and then Stop. The other methods are for any
// other goroutine, and wait for that one.
type Worker struct {
	port      port.Port
	dozer     dozer // nil unless the port is one
	lookahead time.Duration
	endpoint  *transport.Endpoint
	conns     map[*transport.Conn]*Conn
	onlyProc  bool
	// bounced counts the port's ICMP errors, which are looked at only while a Dial waits.
	bounced uint64
	dialing atomic.Int32

	calls    chan func()
	hasCalls atomic.Bool
	accepted chan *Conn
	stopped  chan struct{}
	failure  error // why it stopped

	in, out [port.Batch]packet.Packet
	left    [port.Batch]packet.Departure
}

// A dozer is a port with a Wait that lets arrivals gather, for use in a steady flow.
type dozer interface{ Doze(until units.Time) }

// NewWorker returns a worker on p, which the caller closes after it has
// stopped. The port supplies what config leaves out; the default controller is RAPID.
func NewWorker(p port.Port, config transport.Config) *Worker {
	info := p.Info()
	if config.MTU == 0 || config.MTU > info.MTU {
		config.MTU = info.MTU
	}
	if config.LinkRate == 0 {
		config.LinkRate = info.LinkRate
	}
	if config.Controller == nil {
		config.Controller = defaultController
	}
	if config.Batch == 0 {
		config.Batch = info.Batch
	}
	config.Stamp = info.Stamp
	dozer, _ := p.(dozer)
	return &Worker{
		port: p, dozer: dozer, lookahead: info.Lookahead, endpoint: transport.NewEndpoint(config),
		conns: map[*transport.Conn]*Conn{}, onlyProc: runtime.GOMAXPROCS(0) == 1,
		calls: make(chan func(), 1024), accepted: make(chan *Conn, acceptBacklog), stopped: make(chan struct{}),
	}
}

func defaultController() congestion.Controller {
	controller, _ := congestion.New(congestion.Default, congestion.Options{Seed: rand.Uint64()}) // only a name can be wrong
	return controller
}

// Run works until ctx ends or the port breaks, and then stops the worker.
func (w *Worker) Run(ctx context.Context) error {
	var cancelled atomic.Bool
	defer context.AfterFunc(ctx, func() {
		cancelled.Store(true)
		w.port.Wake()
	})()
	defer w.Stop()
	for !cancelled.Load() {
		next, err := w.Step()
		if err != nil {
			return err
		}
		if w.dozer != nil && w.endpoint.Streaming(w.port.Now()) {
			w.dozer.Doze(next)
		} else {
			w.port.Wait(next)
		}
	}
	return nil
}

// Step takes one batch in and sends one batch out, without blocking. It
// returns when, on the port's clock, it is next needed if nothing arrives.
//
// A panic in the code of one connection, such as its controller, ends only that connection.
func (w *Worker) Step() (units.Time, error) {
	defer w.contain()
	if w.hasCalls.Load() {
		w.hasCalls.Store(false)
		for range len(w.calls) {
			(<-w.calls)()
		}
	}
	arrived, departed, err := w.port.Poll(w.in[:], w.left[:])
	if err != nil {
		return 0, w.broken(err)
	}
	// Departures go first, so that an ACK finds its packet's true time.
	for _, d := range w.left[:departed] {
		w.endpoint.Departed(d)
	}
	now := w.port.Now()
	if arrived > 0 {
		w.endpoint.ReceiveBatch(now, w.in[:arrived])
		w.acceptAll()
		now = w.port.Now()
	}
	if w.dialing.Load() > 0 {
		w.checkRefusals(now)
	}
	next, err := w.transmit(now)
	if arrived == len(w.in) || departed == len(w.left) {
		next = now
	}
	return next, err
}

// contain, when deferred, ends the connection whose code panicked. The rest of
// the batch is lost, as packets may be, and Step asks to be called again at once.
func (w *Worker) contain() {
	if inner := w.endpoint.Serving(); inner != nil {
		inner.Abandon(fault.New(recover()))
		w.acceptAll()
	}
}

// checkRefusals passes news of an ICMP error on, from a port that has such news.
func (w *Worker) checkRefusals(now units.Time) {
	p, ok := w.port.(interface{ Refusals() (uint64, error) })
	if !ok {
		return
	}
	bounced, reason := p.Refusals()
	if bounced > w.bounced && reason != nil && !errors.Is(reason, syscall.EMSGSIZE) {
		w.endpoint.Unreachable(now, reason)
	}
	w.bounced = bounced
}

func (w *Worker) transmit(now units.Time) (units.Time, error) {
	if next := w.endpoint.Deadline(w.lookahead); next > now {
		return next, nil
	}
	room := w.port.Reserve(w.out[:])
	filled := w.endpoint.Transmit(now, now.Add(w.lookahead), w.out[:room])
	if err := w.port.Send(w.out[:filled]); err != nil {
		return 0, w.broken(err)
	}
	w.notify()
	if room == 0 {
		return now.Add(fullPortWait), nil
	}
	return w.endpoint.Deadline(w.lookahead), nil
}

func (w *Worker) broken(err error) error {
	w.failure = fmt.Errorf("the port failed: %w", err)
	return w.failure
}

// notify wakes the goroutines that wait on connections that have changed.
func (w *Worker) notify() {
	woke := false
	for _, inner := range w.endpoint.Changed() {
		if c := w.conns[inner]; c != nil {
			woke = c.notify() || woke
			if inner.Done() {
				delete(w.conns, inner)
			}
		}
	}
	if woke && w.onlyProc {
		runtime.Gosched() // a polling port never blocks, so nothing else would run
	}
}

func (w *Worker) acceptAll() {
	for inner := w.endpoint.Accept(); inner != nil; inner = w.endpoint.Accept() {
		select {
		case w.accepted <- w.adopt(inner):
		default:
			inner.Close("the server is too busy")
			inner.Release()
		}
	}
}

// Stop tells every peer, once, that its connection has ended, and fails all
// calls from now on. Call it once, on the goroutine that called Step.
func (w *Worker) Stop() {
	for inner := range w.conns {
		inner.Close("it was stopped")
	}
	// Closing packets queue behind those that were handed over early.
	for end := w.port.Now().Add(w.lookahead + time.Millisecond); len(w.conns) > 0 && w.failure == nil && w.port.Now() < end; {
		if _, err := w.transmit(w.port.Now()); err == nil {
			w.port.Wait(end)
			_, _, w.failure = w.port.Poll(w.in[:], w.left[:])
		}
	}
	if w.failure == nil {
		w.failure = net.ErrClosed
	}
	for _, c := range w.conns {
		c.end(w.failure)
		c.finished.set()
	}
	close(w.stopped)
}

// post has f run on the worker's goroutine, unless that has stopped.
func (w *Worker) post(f func()) {
	select {
	case w.calls <- f:
		w.hasCalls.Store(true)
		w.port.Wake()
	case <-w.stopped:
	}
}

// call runs f on the worker's goroutine and waits for it. If the worker has
// stopped, its state is still, and f is not run.
func (w *Worker) call(f func()) (ran bool) {
	done := make(chan struct{})
	w.post(func() {
		f()
		ran = true
		close(done)
	})
	select {
	case <-done:
	case <-w.stopped:
	}
	return ran
}

// Dial connects to a server and waits for the handshake.
func (w *Worker) Dial(ctx context.Context, server netip.AddrPort, key transport.Key) (*Conn, error) {
	var c *Conn
	var err error
	w.dialing.Add(1)
	defer w.dialing.Add(-1)
	if !w.call(func() {
		var inner *transport.Conn
		if inner, err = w.endpoint.Connect(w.port.Now(), server, key); err == nil {
			c = w.adopt(inner)
		}
	}) {
		return nil, w.failure
	}
	if err == nil {
		err = c.await(ctx, c.established.done)
	}
	if err != nil {
		if c != nil {
			c.Abort("the client gave up")
		}
		return nil, err
	}
	return c, nil
}

// Accept waits for the next client.
func (w *Worker) Accept(ctx context.Context) (*Conn, error) {
	select {
	case c := <-w.accepted:
		return c, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	case <-w.stopped:
		return nil, w.failure
	}
}

// SetKeys replaces the keys that new clients may use.
func (w *Worker) SetKeys(keys []transport.Key) { w.call(func() { w.endpoint.SetKeys(keys) }) }

// SetQuota replaces the configuration's Quota for new clients.
func (w *Worker) SetQuota(terms func(transport.Key) quota.Terms) {
	w.call(func() { w.endpoint.SetQuota(terms) })
}

// Drain refuses new clients from now on.
func (w *Worker) Drain() { w.call(w.endpoint.Drain) }

// Info describes the port, and counts the packets that the transport rejected.
// Both are zero once the worker has stopped.
func (w *Worker) Info() (info port.Info, rejected uint64) {
	w.call(func() { info, rejected = w.port.Info(), w.endpoint.Rejected() })
	return info, rejected
}
