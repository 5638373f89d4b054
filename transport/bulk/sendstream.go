package bulk

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// interruptGrace lets a Ctrl-C that ended the program feeding us reach us too,
// so that its cut-off output is not taken for a whole file.
const interruptGrace = 30 * time.Millisecond

func (r *reading) sendStream() (end wire.End, err error) {
	if err := r.say(&wire.Begin{Meta: r.source.Meta}); err != nil {
		return end, err
	}
	sha := sha256.New()
	for offset, more := int64(0), true; more; {
		var piece disk.Piece
		start := time.Now()
		err := r.interruptible(func() (err error) {
			piece, err = disk.FillPiece(offset, wire.MaxData, r.fill)
			return err
		})
		r.waited(start)
		if more = err == nil; !more && !errors.Is(err, io.EOF) {
			return end, err
		}
		if piece.Length == 0 {
			break
		}
		if offset = piece.End(); r.options.Summed != nil {
			sha.Write(piece.Data())
		}
		if err := r.sendPiece(piece, &end.Sum); errors.Is(err, errDropped) {
			return wire.End{Outcome: wire.Abandoned}, nil
		} else if err != nil {
			return end, err
		}
	}
	if time.Sleep(interruptGrace); r.options.Summed != nil {
		r.sha = (*[sha256.Size]byte)(sha.Sum(nil))
	}
	return end, context.Cause(r.ctx)
}

// fill reads a buffer of input. io.ReadFull would hide the reader's own io.ErrUnexpectedEOF.
func (t *sender) fill(buffer []byte, _ int64) (n int, err error) {
	for err == nil && n < len(buffer) {
		var read int
		read, err = t.options.Input.Read(buffer[n:])
		n, err = n+read, cmp.Or(context.Cause(t.ctx), err)
	}
	return n, err
}
