package bulk

import (
	"context"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// The sender reads ahead of the stream in two ways: several whole files at once, while the
// disk is slow, and several pieces of a large file, one for each lane. Either way the frames
// leave in the order of the list. A file's turn comes when all entries before it have ended.

const (
	// largestAhead is the largest file that is read whole before its turn.
	largestAhead = 8 << 20
	aheadMemory  = 48 << 20
)

// An output is a frame, and the piece that follows it if it is a Data.
type output struct {
	frame wire.Message
	piece disk.Piece
}

// readAhead starts on a file before its turn, if that is worth it and there is room.
func (r *reading) readAhead(verdict *wire.Verdict) (started bool, err error) {
	f := r.source
	if f.Kind != wire.File || f.Size > largestAhead || r.inTurn || !r.crew.wanted() {
		return false, nil
	}
	// A sparse or growing file may have more pieces than this. Its reader then blocks until
	// its turn, holding one extra piece.
	pieces := f.Size/wire.MaxData + 1
	cost := (pieces + 1) * wire.MaxData
	for r.aheadFiles == crewSize || r.aheadCost+cost > aheadMemory {
		if err := r.forward(); err != nil {
			return false, err
		}
	}
	if !r.memory.reserve(cost) {
		return false, nil
	}
	r.cost, r.outputs = cost, make(chan output, 1+pieces)
	r.aheadFiles, r.aheadCost, r.ahead = r.aheadFiles+1, r.aheadCost+cost, append(r.ahead, r)
	r.holdFolder()
	r.crew.start(func() {
		defer close(r.outputs)
		r.work(verdict)
	})
	return true, nil
}

// forward sends the oldest entry that was started ahead, and ends it.
func (t *sender) forward() error {
	r := t.ahead[0]
	t.ahead[0], t.ahead = nil, t.ahead[1:]
	r.before = t.done.Load()
	if r.outputs != nil {
		for {
			next, ok, err := t.nextOutput(r)
			if err == nil && ok {
				err = r.put(next)
			}
			if err != nil {
				return err
			} else if !ok {
				break
			}
		}
		t.memory.free(r.cost)
		t.aheadFiles, t.aheadCost = t.aheadFiles-1, t.aheadCost-r.cost
	}
	return r.conclude()
}

// nextOutput waits for r's next frame, and flushes the stream if that takes long.
func (t *sender) nextOutput(r *reading) (next output, ok bool, err error) {
	select {
	case next, ok = <-r.outputs:
		return next, ok, nil
	default:
	}
	defer t.waited(time.Now())
	for late := time.After(time.Duration(t.flushed.Load()) + gatherFor - time.Since(t.began)); ; {
		select {
		case next, ok = <-r.outputs:
			return next, ok, nil
		case <-late:
			if err := t.flush(); err != nil {
				return next, false, err
			}
		case <-t.ctx.Done():
			return next, false, context.Cause(t.ctx)
		}
	}
}

// takeTurn ends all the entries before this one.
func (r *reading) takeTurn() error {
	if r.inTurn {
		return nil
	}
	for len(r.ahead) > 0 {
		if err := r.forward(); err != nil {
			return err
		}
	}
	r.inTurn, r.before = true, r.done.Load()
	return nil
}

// waited counts disk time only in the file's turn. Before that, the stream is not waiting for
// this file.
func (r *reading) waited(start time.Time) {
	if r.inTurn {
		r.sender.waited(start)
	}
}

// emit sends a frame or, before the file's turn, leaves it for forward.
func (r *reading) emit(next output) error {
	if r.inTurn {
		return r.put(next)
	}
	select {
	case r.outputs <- next:
		return nil
	case <-r.ctx.Done():
		return context.Cause(r.ctx)
	}
}

func (r *reading) put(next output) error {
	if begin, ok := next.frame.(*wire.Begin); ok {
		r.summary.BytesResumed += begin.Offset
		return r.out.Put(begin)
	}
	data := next.frame.(*wire.Data) //nolint:forcetypeassert // a reading emits nothing else
	r.moved.Add(int64(next.piece.Length))
	defer r.done.Store(r.before + next.piece.End())
	return r.putData(data, next.piece)
}

// scan reads and sums the file from offset to end, and hands visit each piece in order.
func (r *reading) scan(offset, end int64, visit func(disk.Piece) error) error {
	more := int64(r.lanes) * wire.MaxData
	if r.lanes == 1 || !r.inTurn || end-offset <= wire.MaxData || !r.memory.reserve(more) {
		return r.file.Pieces(r.ctx, offset, end, wire.MaxData, func(offset, length int64) error {
			piece, err := disk.FillPiece(offset, int(length), r.file.ReadAt)
			if err != nil {
				return err
			}
			return visit(piece)
		})
	}
	defer r.memory.free(more)
	// The end of the file goes in smaller pieces, so that the lanes finish together.
	tail := max(offset, (end-more)/wire.MaxData*wire.MaxData)
	if err := r.file.ScanAhead(r.ctx, offset, tail, wire.MaxData, r.lanes+1, visit); err != nil {
		return err
	}
	return r.file.ScanAhead(r.ctx, tail, end, wire.MaxData/4, r.lanes+1, visit)
}
