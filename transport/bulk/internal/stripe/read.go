package stripe

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/fault"
	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

type incoming struct {
	arrivals chan *inlet
	early    map[uint64]*inlet // by the number of the stripe that each holds
	open     int               // lanes that have not ended
	next     uint64
	broken   error

	current *inlet
	unread  [2][]byte // of its text and its piece
}

// An inlet is the reading half of a lane. It holds one stripe until that is
// taken, so a lane that is ahead waits in its own connection's buffer.
type inlet struct {
	lane  net.Conn
	taken chan struct{}
	stripe
	err error
}

var errMissing = errors.New("a stripe is missing")

func (c *Conn) fill(in *inlet) {
	for {
		err := fault.Run(in.receive)
		in.err = err
		if c.arrivals <- in; err != nil {
			return
		}
		select {
		case <-in.taken:
		case <-c.closed:
			return
		}
	}
}

// receive returns io.EOF only between stripes.
func (in *inlet) receive() error {
	var header [headerSize]byte
	if _, err := io.ReadFull(in.lane, header[:]); err != nil {
		return err
	}
	offset, text, length := binary.BigEndian.Uint64(header[8:]), binary.BigEndian.Uint32(header[16:]), binary.BigEndian.Uint32(header[20:])
	if text == 0 || text > maxText || length > wire.MaxData || offset > wire.MaxSize {
		return wire.Violation("a stripe of %d and %d bytes", text, length)
	}
	in.stripe = stripe{number: binary.BigEndian.Uint64(header[:]), text: slices.Grow(in.text[:0], int(text))[:text]}
	_, err := io.ReadFull(in.lane, in.text)
	if err == nil && length > 0 {
		in.piece, err = disk.FillPiece(int64(offset), int(length), func(data []byte, _ int64) (int, error) { return io.ReadFull(in.lane, data) })
	}
	if err == io.EOF { //nolint:errorlint // ReadFull returns it bare
		return io.ErrUnexpectedEOF
	}
	return err
}

// Read never returns both text and the bytes of a piece, so a reader that
// buffers still finds the piece whole.
func (c *Conn) Read(into []byte) (int, error) {
	if c.current == nil {
		if err := c.advance(); err != nil {
			return 0, err
		}
	}
	part := &c.unread[0]
	if len(*part) == 0 {
		part = &c.unread[1]
	}
	n := copy(into, *part)
	if *part = (*part)[n:]; len(c.unread[0])+len(c.unread[1]) == 0 {
		c.current.piece.Release()
		c.release()
	}
	return n, nil
}

// Take returns the stream's next bytes, summed and uncopied, if they are just that piece.
func (c *Conn) Take(offset int64, length int) (piece disk.Piece, ok bool) {
	if c.current == nil || len(c.unread[0]) > 0 || len(c.unread[1]) != length {
		return piece, false
	}
	if piece = c.current.piece; piece.Offset != offset || piece.Length != length {
		return disk.Piece{}, false
	}
	c.release()
	return piece, true
}

func (c *Conn) release() {
	c.current.taken <- struct{}{}
	c.current = nil
}

// advance waits for the next stripe. What came before a lane broke can still be read.
func (c *Conn) advance() error {
	for {
		var late <-chan time.Time
		if at := *c.deadline.Load(); !at.IsZero() {
			if time.Until(at) <= 0 {
				return os.ErrDeadlineExceeded
			}
			late = time.After(time.Until(at))
		}
		if in := c.early[c.next]; in != nil {
			delete(c.early, c.next)
			c.next, c.current, c.unread = c.next+1, in, [2][]byte{in.text, in.piece.Data()}
			return nil
		}
		switch {
		case c.broken != nil && len(c.arrivals) == 0:
			return c.broken
		case c.open == 0:
			return io.EOF
		case len(c.early) == c.open:
			return errMissing // each lane's numbers rise, so none can bring it
		}
		select {
		case in := <-c.arrivals:
			c.admit(in)
		case <-late:
		case <-c.deadlineMoved:
		}
	}
}

func (c *Conn) admit(in *inlet) {
	switch {
	case in.err == io.EOF: //nolint:errorlint // only a bare EOF is a true end
		c.open--
	case in.err != nil:
		c.broken = in.err
	case in.number < c.next || c.early[in.number] != nil:
		c.broken = wire.Violation("stripe %d twice", in.number)
	default:
		c.early[in.number] = in
	}
}
