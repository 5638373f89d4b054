package bulk

import (
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// An arrival is the file whose data is coming in.
type arrival struct {
	*target
	meta    wire.Meta
	reached wire.Mark
	storing *storing // nil when writing to Output
	before  int64    // the progress made before this file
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
	// A small file is most often one piece, and is written when it has ended.
	if a.storing = r.newStoring(a); a.meta.Size > wire.MaxData || start.Offset > 0 {
		defer r.waited(time.Now())
		a.storing.alongside()
	}
	return nil
}

func (r *receiver) data(data *wire.Data) error {
	a, end := r.current, data.Offset+int64(data.Length)
	if a == nil || data.Offset < a.reached.Offset || end > a.meta.Size ||
		a.Kind == wire.Stream && data.Offset != a.reached.Offset ||
		a.Kind == wire.File && data.Length%digest.Page != 0 && end != a.meta.Size {
		return wire.Violation("data out of place")
	}
	start := time.Now()
	if a.storing != nil && a.reached.Offset > 0 {
		a.storing.alongside()
	}
	giveBack, err := r.room()
	if r.waited(start); err != nil {
		return err
	}
	piece, err := r.takeData(data)
	if err != nil {
		return err
	}
	hole := data.Offset - a.reached.Offset
	if a.reached.Sum.Include(piece.Sum); a.reached.Sum != data.Sum {
		return cannot("verify", a.in.path(a.Name), errCorrupt)
	}
	a.reached.Offset = end
	r.moved.Add(int64(data.Length))
	r.done.Store(a.before + end)
	defer r.waited(time.Now())
	next := delivery{piece, a.reached, giveBack}
	if a.storing != nil {
		a.storing.pieces <- next
		return nil
	}
	if err = r.output(hole, piece.Data()); err == nil {
		next.release()
	}
	return err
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

// complete ends the current file and queues it for the committer, which waits until it is
// written.
func (r *receiver) complete(end *wire.End) error {
	a, whole := r.current, end.Outcome == wire.Sent
	if a.Kind == wire.Stream {
		a.meta.Size = a.reached.Offset
	}
	switch {
	case end.Outcome == wire.Same || end.Outcome == wire.SureSame:
		return wire.Violation("data for a file that is the same")
	case whole && end.Sum != a.reached.Sum:
		return cannot("verify", a.in.path(a.Name), errCorrupt)
	}
	if r.current = nil; a.storing != nil {
		start := time.Now()
		a.storing.finish(whole, a.meta.Size)
		r.waited(start)
		return r.commits.add(commit{target: a.target, meta: a.meta, storing: a.storing, file: -1, sure: a.Kind == wire.File && a.meta.Stamp == a.Stamp})
	}
	if !whole {
		return nil
	}
	err := r.output(a.meta.Size-a.reached.Offset, nil)
	if err == nil {
		r.files.Add(1)
	}
	return err
}
