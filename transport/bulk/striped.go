package bulk

import (
	"net"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// Striped returns a stream for Upload, Download or Serve that spreads the
// transfer over all these connections. The far end must do the same with their
// other ends, in any order. The caller closes each afterwards.
func Striped(first net.Conn, others ...net.Conn) net.Conn {
	if len(others) == 0 {
		return first
	}
	return striped{first, others}
}

type striped struct {
	net.Conn
	others []net.Conn
}

// leastStriped is the size from which a piece gets a stripe of its own.
// Smaller ones are gathered with the frames around them.
const leastStriped = 32 << 10

// putData queues a piece, which sum covers, and takes over its buffer.
func (s *session) putData(frame *wire.Data, piece disk.Piece) error {
	if s.stripes != nil && piece.Length >= leastStriped {
		return s.out.PutApart(frame, piece.Length, func() { s.stripes.Attach(piece) })
	}
	defer piece.Release()
	return s.out.PutWith(frame, piece.Data())
}

// takeData returns the piece that follows a frame.
func (s *session) takeData(frame *wire.Data) (disk.Piece, error) {
	if s.stripes != nil && s.in.Drained() {
		if piece, ok := s.stripes.Take(frame.Offset, frame.Length); ok {
			return piece, nil
		}
	}
	return disk.FillPiece(frame.Offset, frame.Length, func(data []byte, _ int64) (int, error) { return len(data), s.in.Fill(data) })
}
