package bulk

import (
	"errors"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// An arrival is the file whose data is coming in.
type arrival struct {
	*target
	meta    wire.Meta
	reached disk.Checkpoint
	draft   disk.Draft // nil once it has failed, or when writing to Output
	before  int64      // the progress made before this file
}

var errCorrupt = errors.New("what arrived does not match the sender's digest")

func (r *receiver) begin(begin *wire.Begin) error {
	if r.current != nil || r.options.DryRun {
		return wire.Violation("an unexpected start of data")
	}
	t, err := r.oldest()
	if err != nil {
		return err
	}
	if t.Kind != wire.File && t.Kind != wire.Stream || t.verdict.Action >= wire.Have || begin.Offset != 0 && begin.Offset != t.verdict.Offset {
		return wire.Violation("data that does not fit the verdict")
	}
	a := &arrival{target: t, meta: begin.Meta, before: r.done.Load()}
	r.current = a
	if t.Kind == wire.Stream {
		a.meta.Size = wire.MaxSize
	}
	if begin.Offset > 0 {
		a.reached = disk.Checkpoint{Offset: begin.Offset, Sum: t.verdict.Sum}
		r.summary.BytesResumed += begin.Offset
	}
	if r.options.Output != nil {
		return nil
	}
	defer r.waited(time.Now())
	dir, err := r.cursor.Open(t.folder)
	if err == nil {
		a.draft, err = dir.NewDraft(r.ctx, t.name, a.meta, r.owner, a.reached)
	}
	if err != nil {
		return r.drop(err)
	}
	return nil
}

// drop gives up on the current file, and spares the sender the rest of it.
func (r *receiver) drop(cause error) error {
	a := r.current
	if a.draft != nil && !disk.Full(cause) {
		r.discard()
	}
	if err := r.failed(a.target, cause); err != nil || a.meta.Size <= wire.MaxData {
		return err
	}
	return r.say(&wire.Drop{Index: r.index})
}

func (r *receiver) discard() {
	a := r.current
	if dir, err := r.cursor.Open(a.folder); err == nil {
		a.draft.Discard(dir)
	}
	a.draft.Close()
	a.draft = nil
}

// suspend keeps what has arrived of the current file, if a rerun can use it.
func (r *receiver) suspend() {
	switch a := r.current; {
	case a == nil || a.draft == nil:
	case a.Kind == wire.Stream || a.reached.Offset == 0:
		r.discard()
	default:
		a.draft.Close()
	}
}

func (r *receiver) data(data *wire.Data) error {
	a, end := r.current, data.Offset+int64(data.Length)
	if a == nil || data.Offset < a.reached.Offset || end > a.meta.Size ||
		a.Kind == wire.Stream && data.Offset != a.reached.Offset ||
		a.Kind == wire.File && data.Length%digest.Page != 0 && end != a.meta.Size {
		return wire.Violation("data out of place")
	}
	buffer := disk.NewBuffer()
	if err := r.in.Fill(buffer[:data.Length]); err != nil {
		return err
	}
	previous := a.reached
	if a.reached.Sum.Add(data.Offset, buffer[:data.Length]); a.reached.Sum != data.Sum {
		return cannot("verify", a.in.path(a.Name), errCorrupt)
	}
	a.reached.Offset = end
	r.moved.Add(int64(data.Length))
	r.done.Store(a.before + end)
	defer r.waited(time.Now())
	if a.draft != nil {
		if err := a.draft.Write(buffer, data.Length, a.reached); err != nil {
			return r.drop(err)
		}
		return nil
	}
	if r.options.Output != nil {
		if err := r.output(data.Offset-previous.Offset, buffer[:data.Length]); err != nil {
			return err
		}
	}
	buffer.Release()
	return nil
}

var zeros [64 << 10]byte

// output writes a hole, as zeros, and then data.
func (r *receiver) output(hole int64, data []byte) error {
	return r.interruptible(func() (err error) {
		for ; hole > 0 && err == nil && r.ctx.Err() == nil; hole -= int64(len(zeros)) {
			_, err = r.options.Output.Write(zeros[:min(hole, int64(len(zeros)))])
		}
		if err == nil && len(data) > 0 && r.ctx.Err() == nil {
			_, err = r.options.Output.Write(data)
		}
		if err != nil {
			return cannot("write", "the output", err)
		}
		return r.ctx.Err()
	})
}

// complete ends the current file, and hands it to the committer if it is whole.
func (r *receiver) complete(end *wire.End) error {
	a := r.current
	if a.Kind == wire.Stream {
		a.meta.Size = a.reached.Offset
	}
	switch {
	case end.Outcome == wire.Same:
		return wire.Violation("data for a file that is the same")
	case end.Outcome == wire.Abandoned:
		if a.draft != nil {
			r.discard()
		}
	case end.Sum != a.reached.Sum:
		return cannot("verify", a.in.path(a.Name), errCorrupt)
	case r.options.Output != nil:
		if err := r.output(a.meta.Size-a.reached.Offset, nil); err != nil {
			return err
		}
		r.files.Add(1)
	case a.draft != nil:
		return r.seal()
	}
	r.current = nil
	return nil
}

func (r *receiver) seal() error {
	a, start := r.current, time.Now()
	file, err := a.draft.Seal(a.meta)
	r.waited(start)
	if errors.Is(err, disk.ErrNoMeta) {
		_ = r.failed(a.target, err) // only a note
	} else if err != nil {
		if err := r.drop(err); err != nil {
			return err
		}
		r.current = nil
		return nil
	}
	r.current = nil
	return r.commits.add(commit{target: a.target, meta: a.meta, draft: a.draft, file: file})
}
