package bulk

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"syscall"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

var (
	errChanged = errors.New("it changed while it was being read; run the command again")
	errDropped = errors.New("the receiver gave up on it")
)

func (t *sender) open(f *source) (disk.File, error) {
	if f.folder == nil {
		return disk.Adopt(t.space.open(f.typed, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY))
	}
	dir, err := t.cursor.Open(f.folder)
	if err != nil {
		return -1, err
	}
	return dir.Open(f.Name, os.O_RDONLY)
}

// unchanged checks that file is still the version that meta describes.
func unchanged(file disk.File, meta wire.Meta) error {
	info, err := file.Stat()
	if err == nil && (!info.IsFile() || info.Meta() != meta) {
		return errChanged
	}
	return err
}

func (t *sender) sendFile(f *source, verdict *wire.Verdict) (end wire.End, err error) {
	start := time.Now()
	file, err := t.open(f)
	if err != nil {
		return end, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return end, err
	}
	if !info.IsFile() {
		return end, errChanged
	}
	begin := wire.Begin{Meta: info.Meta()}
	kept, err := t.agree(file, f.Meta, begin.Meta, verdict)
	t.waited(start)
	switch {
	case err != nil:
	case kept && verdict.Action == wire.Compare:
		return wire.End{Outcome: wire.Same}, unchanged(file, begin.Meta)
	case t.options.DryRun:
	default:
		if kept {
			begin.Offset, end.Sum = verdict.Offset, verdict.Sum
			t.summary.BytesResumed += begin.Offset
		}
		err = t.sendData(file, &begin, &end.Sum)
	}
	switch {
	case errors.Is(err, errDropped):
		return wire.End{Outcome: wire.Abandoned}, nil
	case errors.Is(err, io.EOF):
		return end, errChanged
	}
	return end, err
}

// agree reports whether what the receiver holds is part of the file as it is now.
func (t *sender) agree(file disk.File, listed, now wire.Meta, verdict *wire.Verdict) (bool, error) {
	length := verdict.Offset
	switch {
	case verdict.Action == wire.Compare:
		if length = now.Size; now != listed {
			return false, nil
		}
	case length == 0 || length > now.Size || length%digest.Page != 0 && length != now.Size:
		return false, nil
	case verdict.Action == wire.Send && now == listed:
		return true, nil
	}
	defer t.working(length)()
	var sum digest.Sum
	err := file.Digest(t.ctx, &sum, 0, length)
	return sum == verdict.Sum, err
}

func (t *sender) sendData(file disk.File, begin *wire.Begin, sum *digest.Sum) error {
	if err := t.out.Put(begin); err != nil {
		return err
	}
	before, start := t.done.Load(), time.Now()
	err := file.Scan(t.ctx, begin.Offset, begin.Size, t.buffer[:], func(offset int64, data []byte) error {
		t.waited(start)
		// Checked before each frame, so that the receiver's journal never holds
		// bytes of one version under the stamp of another.
		if err := unchanged(file, begin.Meta); err != nil {
			return err
		}
		err := t.sendFrame(offset, data, sum)
		t.done.Store(before + offset + int64(len(data)))
		start = time.Now()
		return err
	})
	if err != nil {
		return err
	}
	// Files like those in /proc hold more than their size admits.
	if begin.Size == 0 {
		if n, _ := file.ReadAt(t.buffer[:1], 0); n > 0 {
			return errChanged
		}
	}
	return unchanged(file, begin.Meta)
}

func (t *sender) sendFrame(offset int64, data []byte, sum *digest.Sum) error {
	if t.dropped.Load() == t.index {
		return errDropped
	}
	sum.Add(offset, data)
	t.moved.Add(int64(len(data)))
	return t.out.PutWith(&wire.Data{Offset: offset, Sum: *sum}, data)
}

// interruptGrace lets a Ctrl-C that ended the program feeding us reach us too,
// so that its cut-off output is not taken for a whole file.
const interruptGrace = 30 * time.Millisecond

func (t *sender) sendStream(f *source) (end wire.End, err error) {
	if err := t.say(&wire.Begin{Meta: f.Meta}); err != nil {
		return end, err
	}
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
		offset += int64(n)
		t.done.Add(int64(n))
	}
	time.Sleep(interruptGrace)
	return end, context.Cause(t.ctx)
}

// fill reads a buffer of input. io.ReadFull would hide the reader's own
// io.ErrUnexpectedEOF, and leave the session idle while input trickles in.
func (t *sender) fill() (n int, err error) {
	for told := time.Now(); err == nil && n < len(t.buffer); {
		var read int
		read, err = t.options.Input.Read(t.buffer[n:])
		n += read
		if err = cmp.Or(context.Cause(t.ctx), err); err == nil && time.Since(told) > workingEvery {
			told, err = time.Now(), t.say(&wire.Working{})
		}
	}
	return n, err
}
