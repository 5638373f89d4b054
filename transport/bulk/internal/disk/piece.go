package disk

import (
	"context"

	"github.com/byteclock/byteclock/internal/fault"
	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
)

// A Piece is up to one frame of a file's data, in a pooled buffer. It is handed from one
// goroutine to the next, and the last releases it. The zero Piece is empty.
type Piece struct {
	Offset int64
	Length int
	Sum    digest.Sum // of this piece alone
	buffer *Buffer
}

// FillPiece makes a piece of what read gives, and returns read's error with it.
func FillPiece(offset int64, length int, read func(data []byte, offset int64) (int, error)) (Piece, error) {
	p := Piece{Offset: offset, buffer: NewBuffer()}
	var err error
	p.Length, err = read(p.buffer[:length], offset)
	p.Sum.Add(offset, p.Data())
	return p, err
}

// Data returns the piece's bytes.
func (p Piece) Data() []byte {
	if p.buffer == nil {
		return nil
	}
	return p.buffer[:p.Length]
}

// End is the offset after the piece.
func (p Piece) End() int64 { return p.Offset + int64(p.Length) }

// Release gives the buffer back.
func (p Piece) Release() {
	if p.buffer != nil {
		p.buffer.Release()
	}
}

// ScanAhead reads and sums up to width pieces concurrently, each of at most most bytes, and
// hands them to visit in order. It leaves out holes, and returns io.EOF if the file is
// shorter.
func (f File) ScanAhead(ctx context.Context, offset, end, most int64, width int, visit func(Piece) error) error {
	type result struct {
		piece Piece
		err   error
	}
	var reading []chan result
	next := func() (r result) {
		r, reading = <-reading[0], reading[1:]
		return r
	}
	defer func() {
		for len(reading) > 0 {
			next().piece.Release()
		}
	}()
	visitUntil := func(left int) error {
		for len(reading) > left {
			if r := next(); r.err != nil {
				return r.err
			} else if err := visit(r.piece); err != nil {
				return err
			}
		}
		return nil
	}
	err := f.Pieces(ctx, offset, end, most, func(offset, length int64) error {
		done := make(chan result, 1)
		reading = append(reading, done)
		go func() {
			var r result
			r.err = fault.Run(func() (err error) {
				r.piece, err = FillPiece(offset, int(length), f.ReadAt)
				return err
			})
			done <- r
		}()
		return visitUntil(width - 1)
	})
	if err != nil {
		return err
	}
	return visitUntil(0)
}
