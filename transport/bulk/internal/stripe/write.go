package stripe

import (
	"errors"
	"net"
	"sync"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
)

type outgoing struct {
	outlets []*outlet
	free    chan *outlet
	writing sync.WaitGroup

	mu       sync.Mutex // held by Write, so that CloseWrite follows it
	sent     uint64
	attached disk.Piece
	ended    bool

	failing sync.Once
	failed  chan struct{}
	failure error
}

// An outlet is the writing half of a lane, and the one stripe that it has in hand.
type outlet struct {
	lane   net.Conn
	filled chan struct{}
	head   []byte // the header and the text
	piece  disk.Piece
}

// Attach has a piece follow the bytes of the next Write, and takes over its buffer.
func (c *Conn) Attach(piece disk.Piece) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.attached = piece
}

// Write returns when a lane has the data in hand. A lane's failure shows in a later call.
func (c *Conn) Write(data []byte) (written int, _ error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ended {
		return 0, net.ErrClosed
	}
	for written < len(data) {
		var out *outlet
		select {
		case out = <-c.free:
		case <-c.failed:
		}
		select {
		case <-c.failed:
			return written, c.failure
		default:
		}
		s := stripe{number: c.sent, text: data[written:min(written+maxText, len(data))]}
		if written += len(s.text); written == len(data) {
			s.piece, c.attached = c.attached, disk.Piece{}
		}
		out.head, out.piece = append(s.appendHeader(out.head[:0]), s.text...), s.piece
		out.filled <- struct{}{}
		c.sent++
	}
	return written, nil
}

func (c *Conn) drain(out *outlet) {
	for range out.filled {
		_, err := out.lane.Write(out.head)
		if err == nil && out.piece.Length > 0 {
			_, err = out.lane.Write(out.piece.Data())
		}
		if out.piece.Release(); err != nil {
			c.failing.Do(func() {
				c.failure = err
				close(c.failed)
			})
			return
		}
		c.free <- out
	}
}

// stopWriting waits until the lanes have taken all that was written, or failed.
func (c *Conn) stopWriting() {
	c.mu.Lock()
	if !c.ended {
		for _, out := range c.outlets {
			close(out.filled)
		}
	}
	c.ended = true
	c.mu.Unlock()
	c.writing.Wait()
}

// CloseWrite ends the outgoing stream on every lane.
func (c *Conn) CloseWrite() (err error) {
	c.stopWriting()
	for _, lane := range c.lanes {
		if half, ok := lane.(interface{ CloseWrite() error }); ok {
			err = errors.Join(err, half.CloseWrite())
		} else {
			err = errors.ErrUnsupported
		}
	}
	return err
}
