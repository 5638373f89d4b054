package bulk

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// interruptGrace lets a Ctrl-C that ended the program feeding us reach us too,
// so that its cut-off output is not taken for a whole file.
const interruptGrace = 30 * time.Millisecond

func (t *sender) sendStream(f *source) (end wire.End, err error) {
	if err := t.say(&wire.Begin{Meta: f.Meta}); err != nil {
		return end, err
	}
	sha := sha256.New()
	for offset, more := int64(0), true; more; {
		var n int
		start := time.Now()
		err := t.interruptible(func() (err error) {
			n, err = t.fill()
			return err
		})
		t.waited(start)
		if more = err == nil; !more && !errors.Is(err, io.EOF) {
			return end, err
		}
		if n == 0 {
			break
		}
		if err := t.sendFrame(offset, t.buffer[:n], &end.Sum); errors.Is(err, errDropped) {
			return wire.End{Outcome: wire.Abandoned}, nil
		} else if err != nil {
			return end, err
		}
		if offset += int64(n); t.options.Summed != nil {
			sha.Write(t.buffer[:n])
		}
		t.done.Add(int64(n))
	}
	if time.Sleep(interruptGrace); t.options.Summed != nil {
		t.options.Summed(f.in.placed("", t.dest, true), [sha256.Size]byte(sha.Sum(nil)))
	}
	return end, context.Cause(t.ctx)
}

// fill reads a buffer of input. io.ReadFull would hide the reader's own io.ErrUnexpectedEOF.
func (t *sender) fill() (n int, err error) {
	for err == nil && n < len(t.buffer) {
		var read int
		read, err = t.options.Input.Read(t.buffer[n:])
		n, err = n+read, cmp.Or(context.Cause(t.ctx), err)
	}
	return n, err
}
