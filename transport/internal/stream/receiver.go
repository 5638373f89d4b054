package stream

import (
	"sync/atomic"

	"github.com/byteclock/byteclock/transport/internal/spans"
)

// maxHoles bounds the bookkeeping that a peer can cause with scattered data.
const maxHoles = 1 << 15

// Receiver is the incoming half. Read and Finished belong to the application's
// goroutine, and all else to the connection's owner.
type Receiver struct {
	store    store
	ready    atomic.Uint64 // every byte below has arrived
	consumed atomic.Uint64
	finalEnd atomic.Uint64 // one more than the stream's length, once known

	arrived    spans.Set
	discarding atomic.Bool
}

// NewReceiver returns a Receiver that holds at most window unread bytes.
func NewReceiver(window uint64) *Receiver { return &Receiver{store: store{span: window}} }

// Read copies out bytes that have arrived in order.
func (r *Receiver) Read(into []byte) int {
	if r.discarding.Load() {
		return 0
	}
	offset := r.consumed.Load()
	into = into[:min(uint64(len(into)), r.ready.Load()-offset)]
	r.store.get(offset, into)
	offset += uint64(len(into))
	r.store.free(offset)
	r.consumed.Store(offset)
	return len(into)
}

// Finished reports whether the whole stream has been consumed.
func (r *Receiver) Finished() bool { return r.Consumed()+1 == r.finalEnd.Load() }

// Readable reports whether Read would give bytes, or the stream is finished.
func (r *Receiver) Readable() bool { return r.Consumed() < r.Ready() || r.Finished() }

// Discard makes all bytes, held or to come, count as read. No Read may be running.
func (r *Receiver) Discard() {
	r.discarding.Store(true)
	r.Drop()
}

// Drop frees the bytes held. No Read may be running, or follow.
func (r *Receiver) Drop() { r.store.drop() }

// Discarding reports whether Discard was called.
func (r *Receiver) Discarding() bool { return r.discarding.Load() }

// Ready returns how many bytes have arrived in order.
func (r *Receiver) Ready() uint64 { return r.ready.Load() }

// Consumed returns how many bytes the application has taken.
func (r *Receiver) Consumed() uint64 {
	if r.discarding.Load() {
		return r.Ready()
	}
	return r.consumed.Load()
}

// Fits reports whether bytes up to end agree with the stream's length.
func (r *Receiver) Fits(end uint64) bool {
	final := r.finalEnd.Load()
	return final == 0 || end < final
}

// End returns the offset after the highest byte that has arrived.
func (r *Receiver) End() uint64 { return r.arrived.End() }

// Vacancy returns the place for n bytes within the window, after lead bytes that the
// owner may borrow. It returns nil unless all lie in one piece beyond what has
// arrived. Data that is written there costs Put no copy.
func (r *Receiver) Vacancy(offset uint64, n, lead int) []byte {
	if offset < r.End()+uint64(lead) || !r.Fits(offset+uint64(n)) || r.Discarding() {
		return nil
	}
	return r.store.view(offset, n, lead)
}

// Publish lets the application read what has been put.
func (r *Receiver) Publish() {
	if prefix := r.arrived.Prefix(); prefix != r.Ready() {
		r.ready.Store(prefix)
	}
}

// Put stores data that lies within the window. It returns false, and the
// packet must count as lost, if that would leave too many holes.
func (r *Receiver) Put(offset uint64, data []byte) bool {
	ready, end := r.arrived.Prefix(), offset+uint64(len(data))
	if end <= max(ready, offset) {
		return true
	}
	if offset < ready {
		offset, data = ready, data[ready-offset:]
	}
	if len(r.arrived) > maxHoles && offset > ready {
		return false
	}
	if !r.discarding.Load() {
		r.store.put(offset, data)
	}
	r.arrived.Add(spans.Span{Start: offset, End: end})
	return true
}

// EndAt fixes the stream's length. It returns false if that contradicts what came before.
func (r *Receiver) EndAt(length uint64) bool {
	if final := r.finalEnd.Load(); length < r.arrived.End() || (final != 0 && final != length+1) {
		return false
	}
	r.finalEnd.Store(length + 1)
	return true
}
