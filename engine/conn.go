package engine

import (
	"context"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/byteclock/byteclock/internal/fault"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
	"github.com/byteclock/byteclock/transport/congestion"
)

// Conn is an encrypted, reliable, paced connection. It is a net.Conn, and is
// safe for concurrent use.
type Conn struct {
	worker *Worker
	inner  *transport.Conn
	local  net.Addr

	established, flushed, ended, finished event
	err                                   error // holds once ended

	reader, writer half
	unreported     int  // bytes read that the worker has not heard of
	writeEnded     bool // under the writer's lock
	closed         chan struct{}
	closeOnce      sync.Once

	poked   atomic.Bool
	touch   func()
	probing sync.Mutex
	probed  chan struct{} // the worker's; closed when the probes have settled
}

// half is one direction's state outside the worker.
type half struct {
	sync.Mutex
	waiter
	deadline deadline
}

func (w *Worker) adopt(inner *transport.Conn) *Conn {
	c := &Conn{
		worker: w, inner: inner, local: localAddr(w.port), closed: make(chan struct{}),
		established: newEvent(), flushed: newEvent(), ended: newEvent(), finished: newEvent(),
	}
	for _, h := range []*half{&c.reader, &c.writer} {
		h.news, h.deadline.passed = make(chan struct{}, 1), make(chan struct{})
	}
	c.touch = func() {
		c.poked.Store(false)
		inner.Touch()
	}
	w.conns[inner] = c
	return c
}

// notify passes the transport's state on to whoever waits, and reports whether that woke anyone.
func (c *Conn) notify() (woke bool) {
	inner := c.inner
	if c.reader.waiting.Load() && inner.Readable() {
		c.reader.wake()
		woke = true
	}
	if c.writer.waiting.Load() && inner.Writable() {
		c.writer.wake()
		woke = true
	}
	if c.probed != nil && inner.Established() && !inner.Probing() {
		close(c.probed)
		c.probed, woke = nil, true
	}
	woke = (inner.Established() && c.established.set()) || woke
	woke = (inner.Flushed() && c.flushed.set()) || woke
	woke = (inner.Err() != nil && c.end(inner.Err())) || woke
	return (inner.Done() && c.finished.set()) || woke
}

func (c *Conn) end(err error) (first bool) {
	if !c.ended.isSet {
		c.err = err
	}
	return c.ended.set()
}

// poke has the worker look at the connection after a Read or Write.
func (c *Conn) poke() {
	if !c.poked.Swap(true) {
		c.worker.post(c.touch)
	}
}

// await waits for something that cannot happen once the connection has ended.
func (c *Conn) await(ctx context.Context, happened <-chan struct{}) error {
	select {
	case <-happened:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-c.ended.done:
		if isClosed(happened) {
			return nil
		}
		return c.err
	}
}

// Done is closed when the connection has ended. What had arrived can still be read.
func (c *Conn) Done() <-chan struct{} { return c.ended.done }

// Err returns why the connection ended, or nil while it lives.
func (c *Conn) Err() error {
	if isClosed(c.ended.done) {
		return c.err
	}
	return nil
}

// Key returns the key that the handshake used.
func (c *Conn) Key() transport.Key { return c.inner.Key() }

// Stats returns the connection's figures, also after it has ended.
func (c *Conn) Stats() (stats transport.Stats) {
	if !c.worker.call(c.guarded(func() { stats = c.inner.Stats() })) {
		return c.inner.Stats()
	}
	return stats
}

// SetController changes the congestion controller for what this end sends.
func (c *Conn) SetController(controller congestion.Controller) {
	c.worker.post(func() { c.inner.SetController(controller) })
}

// SetControllerFunc is SetController with a maker, which is called again for a
// fresh start each time that the client moves to another IP address.
func (c *Conn) SetControllerFunc(newController func() congestion.Controller) {
	c.worker.post(c.guarded(func() { c.inner.SetControllerFunc(newController) }))
}

// guarded wraps a call that runs a controller's code, so that a panic ends only this connection.
func (c *Conn) guarded(f func()) func() {
	return func() {
		defer func() {
			if value := recover(); value != nil {
				c.inner.Abandon(fault.New(value))
			}
		}()
		f()
	}
}

// SetMaxRate caps the wire rate at which this end sends, and asks the peer to
// keep to the second rate. Zero means no cap.
func (c *Conn) SetMaxRate(send, receive units.Rate) {
	c.worker.post(func() { c.inner.SetMaxRate(send, receive) })
}

// Probe sends timed padding packets, and fills in the fate of each.
func (c *Conn) Probe(ctx context.Context, probes []transport.Probe) (err error) {
	c.probing.Lock()
	defer c.probing.Unlock()
	// The worker gets a copy, because it goes on writing if ctx ends first.
	results, settled := slices.Clone(probes), make(chan struct{})
	c.worker.call(func() {
		if err = c.inner.SendProbes(results); err == nil {
			c.probed = settled
		}
	})
	if err == nil {
		err = c.await(ctx, settled)
	}
	if err == nil {
		copy(probes, results)
	}
	return err
}

// LocalAddr returns the port's address as a *net.UDPAddr.
func (c *Conn) LocalAddr() net.Addr { return c.local }

// RemoteAddr returns the peer's current address as a *net.UDPAddr.
func (c *Conn) RemoteAddr() net.Addr { return net.UDPAddrFromAddrPort(c.Stats().Peer) }

// SetDeadline sets both deadlines.
func (c *Conn) SetDeadline(at time.Time) error {
	c.reader.deadline.set(at)
	return c.SetWriteDeadline(at)
}

// SetReadDeadline bounds Read and Discard. The zero time means no bound.
func (c *Conn) SetReadDeadline(at time.Time) error {
	c.reader.deadline.set(at)
	return nil
}

// SetWriteDeadline bounds Write, and a Close that begins before it. The zero time means no bound.
func (c *Conn) SetWriteDeadline(at time.Time) error {
	c.writer.deadline.set(at)
	return nil
}
