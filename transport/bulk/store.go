package bulk

import (
	"errors"
	"os"

	"github.com/byteclock/byteclock/internal/fault"
	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A storing is the task that writes one arrival to a draft, while the receiver
// reads on: the same file's next pieces, or the next files.
type storing struct {
	*receiver
	target *target
	attrs  disk.Attrs
	start  wire.Mark // where the sender begins

	pieces chan delivery
	whole  bool  // set before pieces is closed
	size   int64 // set before pieces is closed
	begun  bool  // the receiver has given it to the crew

	done  chan struct{}
	draft disk.Draft // once it is done: nil unless the file is whole and sealed
	file  disk.File
}

// A delivery is a verified piece, and the memory that it holds.
type delivery struct {
	disk.Piece
	reached  wire.Mark
	giveBack func()
}

func (d delivery) release() {
	d.Release()
	d.giveBack()
}

// queuedPieces is how far the network may run ahead of one file's writes, beyond a piece for each lane.
const queuedPieces = 3

func (r *receiver) newStoring(a *arrival) *storing {
	depth := 1
	if a.meta.Size > wire.MaxData {
		depth = queuedPieces + r.lanes
	}
	return &storing{
		receiver: r, target: a.target, attrs: r.attrs(a.meta, a.there), start: a.reached,
		pieces: make(chan delivery, depth), done: make(chan struct{}), file: -1,
	}
}

// alongside starts the task in the background, before all its pieces have come.
func (w *storing) alongside() {
	if !w.begun {
		w.writers.wanted() // widens the crew if the disk is slow, so that this file can overlap earlier ones
		w.begin(w.writers.start)
	}
}

func (w *storing) begin(give func(task func())) {
	w.begun = true
	dir, letGo, err := w.cursor.Hold(w.target.folder)
	give(func() {
		defer close(w.done)
		defer letGo()
		if err := fault.Run(func() error { return w.run(dir, err) }); err != nil {
			w.draft = nil
			w.cancel(err)
		}
		w.discardPieces()
	})
}

// finish says that no more pieces will come. A file that is not whole keeps what a rerun can use.
func (w *storing) finish(whole bool, size int64) {
	w.whole, w.size = whole, size
	close(w.pieces)
	switch {
	case w.begun:
	case whole:
		w.begin(w.writers.do)
	default:
		w.discardPieces()
		close(w.done)
	}
}

func (w *storing) discardPieces() {
	for piece := range w.pieces {
		piece.release()
	}
}

// run returns an error only if the session cannot go on.
func (w *storing) run(dir disk.Dir, err error) error {
	if err == nil {
		err = w.write(dir)
	}
	if err == nil && w.whole {
		w.attrs.Size = w.size
		if w.file, err = w.draft.Seal(w.attrs); err == nil {
			return nil
		} else if errors.Is(err, disk.ErrNoMeta) {
			_ = w.failed(w.target, err) // only a note
			return nil
		}
	}
	if w.draft != nil {
		w.draft.Abandon(dir, w.target.Kind == wire.File) // a rerun can use what it has
		w.draft.Close()
		w.draft, w.file = nil, -1
	}
	if err == nil {
		return nil
	}
	if err := w.failed(w.target, err); err != nil || w.attrs.Size <= wire.MaxData {
		return err
	}
	return w.say(&wire.Drop{Index: w.target.index}) // to spare the sender the rest
}

func (w *storing) write(dir disk.Dir) (err error) {
	var from wire.Mark
	if offer := w.target.offer; offer != nil && offer.inPlace {
		from = w.start
	}
	if w.draft, err = dir.NewDraft(w.ctx, w.target.name, w.attrs, w.owner, from); err != nil {
		return err
	}
	if from != w.start {
		if err := w.copyStart(dir); err != nil {
			return err
		}
	}
	for first := range w.pieces {
		if err := w.writeBatch(first); err != nil {
			return err
		}
	}
	return nil
}

// writeBatch writes a piece for each lane at once, as far as they have come.
func (w *storing) writeBatch(first delivery) error {
	defer first.release()
	batch := []disk.Extent{{Data: first.Data(), Reached: first.reached}}
	for len(batch) < w.lanes && len(w.pieces) > 0 {
		next := <-w.pieces
		defer next.release()
		batch = append(batch, disk.Extent{Data: next.Data(), Reached: next.reached})
	}
	return w.draft.Write(batch...)
}

// copyStart copies the prefix that the sender will skip from the existing file into the new
// draft. The existing file stays whole until the draft replaces it.
func (w *storing) copyStart(dir disk.Dir) error {
	defer w.working()()
	old, err := dir.Open(w.target.name, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer old.Close()
	size := int64(taskMemory)
	if w.memory.reserve(wire.MaxData) {
		defer w.memory.free(wire.MaxData)
		size = wire.MaxData
	}
	var copied wire.Mark
	err = old.Scan(w.ctx, 0, w.start.Offset, make([]byte, min(size, w.start.Offset)), func(offset int64, data []byte) error {
		copied.Sum.Add(offset, data)
		copied.Offset = offset + int64(len(data))
		return w.draft.Write(disk.Extent{Data: data, Reached: copied})
	})
	if err == nil && copied.Sum != w.start.Sum {
		return because(causeConflict, "its older copy changed meanwhile; run the command again")
	}
	return err
}
