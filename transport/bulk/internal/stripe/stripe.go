// Package stripe carries one byte stream over several connections, its lanes.
//
// The stream is cut into numbered stripes. Each goes to a lane that is free, so
// a faster lane takes more, and the far end puts them back in order. Each lane
// has a goroutine for either direction, which does all the copying and summing
// of file data. Lanes meet once for a stripe, and pass buffers, not bytes.
package stripe

import (
	"encoding/binary"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
)

const (
	// A header holds the stripe's number, the offset of its piece, and the lengths of its text and its piece.
	headerSize = 8 + 8 + 4 + 4
	maxText    = 64 << 10
)

// A stripe is some of the stream: text, and then perhaps a piece of a file.
type stripe struct {
	number uint64
	text   []byte
	piece  disk.Piece
}

func (s *stripe) appendHeader(to []byte) []byte {
	to = binary.BigEndian.AppendUint64(to, s.number)
	to = binary.BigEndian.AppendUint64(to, uint64(s.piece.Offset))
	to = binary.BigEndian.AppendUint32(to, uint32(len(s.text)))
	return binary.BigEndian.AppendUint32(to, uint32(s.piece.Length))
}

// Conn is the joined stream. One goroutine at a time may read it, and one write it.
type Conn struct {
	net.Conn // the first lane, for its addresses
	lanes    []net.Conn
	outgoing
	incoming

	deadline      atomic.Pointer[time.Time] // for reading
	deadlineMoved chan struct{}
	closed        chan struct{}
	reading       sync.WaitGroup
}

// Join starts to use the lanes. They may be in any order at the far end.
func Join(lanes []net.Conn) *Conn {
	c := &Conn{
		Conn: lanes[0], lanes: lanes, deadlineMoved: make(chan struct{}, 1), closed: make(chan struct{}),
		outgoing: outgoing{free: make(chan *outlet, len(lanes)), failed: make(chan struct{})},
		incoming: incoming{arrivals: make(chan *inlet, len(lanes)), early: map[uint64]*inlet{}, open: len(lanes)},
	}
	c.deadline.Store(new(time.Time))
	for _, lane := range lanes {
		out := &outlet{lane: lane, filled: make(chan struct{}, 1)}
		c.outlets = append(c.outlets, out)
		c.free <- out
		c.writing.Go(func() { c.drain(out) })
		c.reading.Go(func() { c.fill(&inlet{lane: lane, taken: make(chan struct{}, 1)}) })
	}
	return c
}

// Close stops using the lanes, and drops what they have not taken. It leaves them open.
func (c *Conn) Close() error {
	close(c.closed)
	c.each(func(lane net.Conn) error { return lane.SetDeadline(time.Now()) })
	c.stopWriting()
	c.reading.Wait()
	c.each(func(lane net.Conn) error { return lane.SetDeadline(time.Time{}) })
	return nil
}

// each ignores errors, since a lane that is broken says so when it is used.
func (c *Conn) each(do func(lane net.Conn) error) {
	for _, lane := range c.lanes {
		_ = do(lane)
	}
}

// SetDeadline sets both deadlines.
func (c *Conn) SetDeadline(at time.Time) error {
	_ = c.SetReadDeadline(at) // it cannot fail
	return c.SetWriteDeadline(at)
}

// SetReadDeadline bounds Read. The lanes read on, so that a later Read loses nothing.
func (c *Conn) SetReadDeadline(at time.Time) error {
	c.deadline.Store(&at)
	select {
	case c.deadlineMoved <- struct{}{}:
	default:
	}
	return nil
}

// SetWriteDeadline bounds the lanes' writes. After one has timed out, no Write succeeds.
func (c *Conn) SetWriteDeadline(at time.Time) error {
	c.each(func(lane net.Conn) error { return lane.SetWriteDeadline(at) })
	return nil
}
