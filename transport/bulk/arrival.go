package bulk

import (
	"errors"
	"os"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// An arrival is the file whose data is coming in.
type arrival struct {
	*target
	meta    wire.Meta
	reached wire.Mark
	draft   disk.Draft // nil once it has failed, or when writing to Output
	before  int64      // the progress made before this file
}

var errCorrupt = because(causeProtocol, "what arrived does not match the sender's digest")

func (r *receiver) begin(begin *wire.Begin) error {
	if r.current != nil || r.options.DryRun {
		return wire.Violation("an unexpected start of data")
	}
	t, err := r.oldest()
	if err != nil {
		return err
	}
	start, offered := t.start(begin.Offset)
	if t.Kind != wire.File && t.Kind != wire.Stream || t.verdict.Action >= wire.Have || !offered {
		return wire.Violation("data that does not fit the verdict")
	}
	a := &arrival{target: t, meta: begin.Meta, reached: start, before: r.done.Load()}
	r.current = a
	r.summary.BytesResumed += start.Offset
	r.done.Add(start.Offset)
	if t.Kind == wire.Stream {
		a.meta.Size = wire.MaxSize
	}
	if !r.modern.Load() {
		a.meta.Stamp = wire.Unsure(a.meta.Stamp)
	}
	if r.options.Output != nil {
		return nil
	}
	defer r.waited(time.Now())
	if err := r.openDraft(); err != nil {
		return r.drop(err)
	}
	return nil
}

func (r *receiver) openDraft() error {
	a := r.current
	dir, err := r.cursor.Open(a.folder)
	if err != nil {
		return err
	}
	var from wire.Mark
	if a.offer != nil && a.offer.inPlace {
		from = a.reached
	}
	if a.draft, err = dir.NewDraft(r.ctx, a.name, r.attrs(a.meta, a.there), r.owner, from); err != nil || from == a.reached {
		return err
	}
	return r.copyStart(dir)
}

// copyStart fills a new draft, up to where the sender begins, from the file
// that has the name. That file stays whole until the draft replaces it.
func (r *receiver) copyStart(dir disk.Dir) error {
	a := r.current
	defer r.working()()
	old, err := dir.Open(a.name, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer old.Close()
	var copied wire.Mark
	err = old.Pieces(r.ctx, 0, a.reached.Offset, wire.MaxData, func(offset, length int64) error {
		buffer, release, err := r.buffer()
		if err != nil {
			return err
		}
		if _, err := old.ReadAt(buffer[:length], offset); err != nil {
			release()
			return err
		}
		copied.Sum.Add(offset, buffer[:length])
		copied.Offset = offset + length
		return a.draft.Write(buffer[:length], copied, release)
	})
	if err == nil && copied.Sum != a.reached.Sum {
		return because(causeConflict, "its older copy changed meanwhile; run the command again")
	}
	return err
}

// drop gives up on the current file, and spares the sender the rest of it.
func (r *receiver) drop(cause error) error {
	a := r.current
	r.abandon()
	if err := r.failed(a.target, cause); err != nil || a.meta.Size <= wire.MaxData {
		return err
	}
	return r.say(&wire.Drop{Index: r.index})
}

// abandon closes the current draft, and keeps of it what a rerun can use.
func (r *receiver) abandon() {
	a := r.current
	if a.draft == nil {
		return
	}
	if dir, err := r.cursor.Open(a.folder); err == nil {
		a.draft.Abandon(dir, a.Kind == wire.File)
	}
	a.draft.Close()
	a.draft = nil
}

func (r *receiver) data(data *wire.Data) error {
	a, end := r.current, data.Offset+int64(data.Length)
	if a == nil || data.Offset < a.reached.Offset || end > a.meta.Size ||
		a.Kind == wire.Stream && data.Offset != a.reached.Offset ||
		a.Kind == wire.File && data.Length%digest.Page != 0 && end != a.meta.Size {
		return wire.Violation("data out of place")
	}
	start := time.Now()
	buffer, release, err := r.buffer()
	if r.waited(start); err != nil {
		return err
	}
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
		if err := a.draft.Write(buffer[:data.Length], a.reached, release); err != nil {
			return r.drop(err)
		}
		return nil
	}
	if r.options.Output != nil {
		if err := r.output(data.Offset-previous.Offset, buffer[:data.Length]); err != nil {
			return err
		}
	}
	release()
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
	case end.Outcome == wire.Same || end.Outcome == wire.SureSame:
		return wire.Violation("data for a file that is the same")
	case end.Outcome == wire.Abandoned:
		r.abandon()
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
	file, err := a.draft.Seal(r.attrs(a.meta, a.there))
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
	return r.commits.add(commit{target: a.target, meta: a.meta, draft: a.draft, file: file, sure: a.Kind == wire.File && a.meta.Stamp == a.Stamp})
}
