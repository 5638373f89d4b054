package engine

import (
	"sync"
	"sync/atomic"
	"time"
)

// event happens once. Only the worker sets it.
type event struct {
	done  chan struct{}
	isSet bool
}

func newEvent() event { return event{done: make(chan struct{})} }

func (e *event) set() (first bool) {
	if first = !e.isSet; first {
		e.isSet = true
		close(e.done)
	}
	return first
}

// waiter lets a goroutine sleep until the worker has news, at the cost to the
// worker of one load while nobody sleeps. The sleeper sets waiting, looks once
// more, and only then blocks.
type waiter struct {
	waiting atomic.Bool
	news    chan struct{}
}

func (w *waiter) wake() {
	w.waiting.Store(false)
	select {
	case w.news <- struct{}{}:
	default:
	}
}

// deadline is a net.Conn deadline: a channel that is closed while it has passed.
type deadline struct {
	mu     sync.Mutex
	timer  *time.Timer
	passed chan struct{}
}

func (d *deadline) channel() <-chan struct{} {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.passed
}

func (d *deadline) set(at time.Time) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.timer != nil && !d.timer.Stop() {
		<-d.passed // the timer is closing it
	}
	if d.timer = nil; isClosed(d.passed) {
		d.passed = make(chan struct{})
	}
	switch passed := d.passed; {
	case at.IsZero():
	case time.Until(at) <= 0:
		close(passed)
	default:
		d.timer = time.AfterFunc(time.Until(at), func() { close(passed) })
	}
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
