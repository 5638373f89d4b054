package stream

import (
	"sync/atomic"

	"github.com/byteclock/byteclock/transport/internal/spans"
)

const (
	// MinBuffer is the least that each half may hold.
	MinBuffer = 256 << 10
	// Bounds on the bytes that an application may write ahead of the network.
	minBacklog = 512 << 10
	maxBacklog = 32 << 20
)

// Sender is the outgoing half. Write and Room belong to the application's
// goroutine, and all else to the connection's owner. Every byte that was sent
// is in exactly one place: in flight, lost, or delivered.
type Sender struct {
	store      store
	written    atomic.Uint64
	writeLimit atomic.Uint64

	sent            uint64
	lost, delivered spans.Set
	zeros           uint64 // follow the written bytes, and take no memory
	ended           bool
}

// NewSender returns a Sender that keeps at most window sent bytes.
func NewSender(window uint64) *Sender {
	s := &Sender{store: store{span: window + maxBacklog}}
	s.writeLimit.Store(MinBuffer)
	return s
}

// Room returns how many bytes Write would take.
func (s *Sender) Room() uint64 { return s.writeLimit.Load() - s.written.Load() }

// Write copies as much of data as there is room for.
func (s *Sender) Write(data []byte) int {
	data = data[:min(uint64(len(data)), s.Room())]
	s.store.put(s.written.Load(), data)
	s.written.Add(uint64(len(data)))
	return len(data)
}

// Needs returns the bytes to hold so that the application can write backlog
// bytes past what was sent, and those that are held or promised already.
func (s *Sender) Needs(backlog uint64) (wanted, inUse uint64) {
	delivered := s.Delivered()
	if s.ended {
		written := s.written.Load()
		inUse = written - min(delivered, written)
		return inUse, inUse
	}
	return s.sent + min(max(backlog, minBacklog), maxBacklog) - delivered, s.writeLimit.Load() - delivered
}

// Allow lets the application write until n bytes are held.
func (s *Sender) Allow(n uint64) {
	if limit := s.Delivered() + n; !s.ended && limit > s.writeLimit.Load() {
		s.writeLimit.Store(limit)
	}
}

// Drop frees the bytes held. Only the offsets may be used afterwards.
func (s *Sender) Drop() { s.store.drop() }

// EndAfterZeros ends the stream n zero bytes after what was written.
func (s *Sender) EndAfterZeros(n uint64) {
	if !s.ended {
		s.zeros, s.ended = n, true
	}
}

// End ends the stream, leaving out any zeros that are not yet sent.
func (s *Sender) End() {
	s.zeros, s.ended = s.sent-min(s.sent, s.written.Load()), true
}

// Sent returns the offset of the first byte never sent.
func (s *Sender) Sent() uint64 { return s.sent }

// Delivered returns the offset below which the peer has everything.
func (s *Sender) Delivered() uint64 { return s.delivered.Prefix() }

// Unsent returns how many new bytes wait.
func (s *Sender) Unsent() uint64 { return s.written.Load() + s.zeros - s.sent }

// Buffered reports whether the next new byte is held in memory.
func (s *Sender) Buffered() bool { return s.sent < s.written.Load() }

// HasLost reports whether bytes wait to be sent again.
func (s *Sender) HasLost() bool { return len(s.lost) > 0 }

// AllSent reports whether the stream has ended and every byte has left once.
func (s *Sender) AllSent() bool { return s.ended && s.Unsent() == 0 }

// Take picks up to n bytes to send: lost ones first, then new ones below limit.
func (s *Sender) Take(n, limit uint64) spans.Span {
	if s.HasLost() {
		return s.lost.TakeLowest(n)
	}
	span := spans.Span{Start: s.sent, End: min(s.sent+min(n, s.Unsent()), limit)}
	s.sent = span.End
	return span
}

// Zeros reports whether the bytes from offset on are zeros that take no memory.
func (s *Sender) Zeros(offset uint64) bool { return offset >= s.written.Load() }

// View returns n bytes that were taken, after lead bytes that the owner may borrow.
// It returns nil if they are not in one piece.
func (s *Sender) View(offset uint64, n, lead int) []byte {
	if offset+uint64(n) > s.written.Load() {
		return nil
	}
	return s.store.view(offset, n, lead)
}

// Fill copies the written bytes from offset on, and returns the rest of into,
// which stands for zeros.
func (s *Sender) Fill(offset uint64, into []byte) (zeros []byte) {
	written := s.written.Load()
	n := min(written-min(offset, written), uint64(len(into)))
	s.store.get(offset, into[:n])
	return into[n:]
}

// Lose queues a span that was in flight to be sent again.
func (s *Sender) Lose(span spans.Span) { s.lost.Add(span) }

// Settle notes, as the connection ends, that all below offset arrived.
func (s *Sender) Settle(offset uint64) {
	if offset = min(offset, s.sent); offset > 0 {
		s.Deliver(spans.Span{End: offset})
	}
}

// Deliver notes that a span in flight arrived, and frees what it can.
func (s *Sender) Deliver(span spans.Span) {
	s.delivered.Add(span)
	s.store.free(min(s.Delivered(), s.written.Load()))
}
