package bulk

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"io"
	"os"
	"syscall"
	"time"

	"github.com/byteclock/byteclock/internal/fault"
	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

var (
	errChanged = because(causeChanged, "it changed while it was being read; run the command again")
	errDropped = errors.New("the receiver gave up on it")
)

// A reading is the sender's work on one file. What is sent is the file's
// content at one moment, up to the length that it had when it was opened.
type reading struct {
	*sender
	source *source
	index  int64
	inTurn bool  // all entries before it have ended
	before int64 // the progress made before this file

	outputs chan output // if it is read before its turn
	cost    int64       // the memory for that
	dir     disk.Dir
	letGo   func() // of dir, once that is held

	file  disk.File
	meta  wire.Meta // when it was opened
	watch disk.Watch
	err   error

	agreed   wire.Mark // the end of the prefix that the receiver is known to hold
	diverged bool

	end     wire.End
	sha     *[sha256.Size]byte // for the manifest
	failure error
}

// work does all that the verdict asks of the file, short of ending it.
func (r *reading) work(verdict *wire.Verdict) {
	r.failure = fault.Run(func() (err error) {
		defer r.close()
		switch {
		case r.source.Kind == wire.Stream:
			r.end, err = r.sendStream()
		case verdict.Action == wire.Have:
			r.end.Outcome, err = wire.Same, r.sumUnsent()
		default:
			r.end, err = r.send(verdict)
		}
		return err
	})
}

// holdFolder opens the file's folder, which only the sender's own goroutine may do.
func (r *reading) holdFolder() {
	if f := r.source; f.byPath == "" && r.letGo == nil {
		r.dir, r.letGo, r.err = r.cursor.Hold(f.parent.folder)
		r.err = vanished(r.err)
	}
}

// open opens the file, the first time that it is needed.
func (r *reading) open() error {
	if r.file >= 0 || r.err != nil {
		return r.err
	}
	defer r.waited(time.Now())
	if f := r.source; f.byPath != "" {
		r.file, r.err = r.space.open(f.byPath, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY)
	} else if r.holdFolder(); r.err == nil {
		r.file, r.err = r.dir.Open(f.Name, os.O_RDONLY)
	}
	if r.err = vanished(r.err); r.err != nil {
		return r.err
	}
	info, err := r.file.Stat()
	switch {
	case err != nil:
		r.err = err
	case !info.IsFile():
		r.err = errChanged
	case r.access.Guard.hides(&info):
		r.err = errSecret
	default:
		r.meta, r.watch = info.Meta(), r.watcher.Watch(r.file, &info)
	}
	return r.err
}

func (r *reading) close() {
	r.watch.Close()
	if r.file.Close(); r.letGo != nil {
		r.letGo()
	}
}

// await returns the verdict. Meanwhile it checks each of the receiver's marks against the
// file.
func (r *reading) await() (*wire.Verdict, error) {
	for {
		answer, _, err := take(r.session, r.answers)
		if err != nil {
			return nil, err
		}
		mark, ok := answer.(*wire.Mark)
		if !ok {
			return answer.(*wire.Verdict), nil //nolint:forcetypeassert // listen queues nothing else
		}
		if r.marks.Add(-1); r.source.Kind != wire.File {
			return nil, wire.Violation("a mark on what is no file")
		}
		if err := r.takeTurn(); err != nil {
			return nil, err
		}
		if !r.diverged && !r.bearsOut(*mark) {
			if err := r.say(&wire.Drop{Index: r.index}); err != nil {
				return nil, err
			}
		}
	}
}

// bearsOut reports whether the digest of the file up to mark's offset matches mark.
func (r *reading) bearsOut(mark wire.Mark) bool {
	if r.diverged || r.open() != nil || !r.canStartAt(mark.Offset) || mark.Offset < r.agreed.Offset {
		r.diverged = true
		return false
	}
	defer r.working()()
	defer r.waited(time.Now())
	sum, buffer := r.agreed.Sum, disk.NewBuffer()
	defer buffer.Release()
	r.err = r.file.Scan(r.ctx, r.agreed.Offset, mark.Offset, buffer[:len(buffer)/4], func(offset int64, data []byte) error {
		if sum.Add(offset, data); r.inTurn {
			r.done.Store(r.before + offset + int64(len(data)))
		}
		return nil
	})
	if r.diverged = r.err != nil || sum != mark.Sum; !r.diverged {
		r.agreed = mark
	}
	return !r.diverged
}

func (r *reading) canStartAt(offset int64) bool {
	return offset == r.meta.Size || offset < r.meta.Size && offset%digest.Page == 0
}

func (r *reading) send(verdict *wire.Verdict) (end wire.End, err error) {
	if err := r.open(); err != nil {
		return end, err
	}
	asListed := r.meta == r.source.Meta
	switch offered := (wire.Mark{Offset: verdict.Offset, Sum: verdict.Sum}); {
	case verdict.Action == wire.Compare:
		if offered.Offset = r.source.Size; r.meta.Size == r.source.Size && r.bearsOut(offered) {
			return r.same(asListed)
		}
	case offered.Offset == 0:
	case verdict.Action == wire.Send && asListed && r.modern.Load() && r.canStartAt(offered.Offset):
		r.agreed = offered // the stamp is unchanged, and the earlier sender was sure of it
	default:
		r.bearsOut(offered)
	}
	if err = r.err; err == nil && !r.options.DryRun {
		end.Sum, err = r.sendData()
	}
	switch {
	case errors.Is(err, errDropped):
		return wire.End{Outcome: wire.Abandoned}, nil
	case errors.Is(err, io.EOF):
		return end, errChanged
	}
	return end, err
}

func (r *reading) same(asListed bool) (wire.End, error) {
	end := wire.End{Outcome: wire.Same}
	if asListed && r.modern.Load() && r.watch.Sure && r.watch.Quiet() {
		end.Outcome = wire.SureSame
	}
	if r.options.Summed != nil {
		return end, r.reread(r.agreed, true)
	}
	return end, nil
}

func (r *reading) sendData() (digest.Sum, error) {
	begin, sum := wire.Begin{Meta: r.meta, Offset: r.agreed.Offset}, r.agreed.Sum
	if !r.watch.Sure {
		begin.Stamp = wire.Unsure(begin.Stamp)
	}
	if err := r.emit(output{frame: &begin}); err != nil {
		return sum, err
	}
	start, seen, recheckAt := time.Now(), r.meta, int64(0)
	err := r.scan(begin.Offset, begin.Size, func(piece disk.Piece) error {
		// If the file is modified in place, check what was already sent, so as to fail early.
		// Doubling recheckAt bounds these checks to twice the file's size.
		if offset := piece.Offset; offset > 0 && offset >= recheckAt {
			info, err := r.file.Stat()
			if err == nil && info.Size <= seen.Size && !info.SameTime(seen) {
				recheckAt, err = 2*offset, r.reread(wire.Mark{Offset: offset, Sum: sum}, false)
			}
			if seen = info.Meta(); err != nil {
				return err
			}
		}
		r.waited(start)
		err := r.sendPiece(piece, &sum)
		start = time.Now()
		return err
	})
	if err != nil {
		return sum, err
	}
	if begin.Size == 0 && r.hidesData() {
		return sum, errChanged
	}
	if r.options.Summed != nil || !r.watch.Quiet() {
		defer r.waited(start)
		err = r.reread(wire.Mark{Offset: begin.Size, Sum: sum}, r.options.Summed != nil)
	}
	return sum, err
}

// hidesData reports whether a file of size 0 has content all the same, as those in /proc do.
func (r *reading) hidesData() bool {
	if n, _ := r.file.ReadAt(make([]byte, 1), 0); n == 0 {
		return false
	}
	info, err := r.file.Stat()
	return err != nil || info.Size == 0
}

// reread checks that the file's prefix still has the digest in was. If two readings agree, the
// data sent is a consistent snapshot.
func (r *reading) reread(was wire.Mark, forManifest bool) (err error) {
	defer r.working()()
	var sum digest.Sum
	var sha [sha256.Size]byte
	if forManifest {
		sha, sum, err = r.file.Checksum(r.ctx, was.Offset)
	} else {
		err = r.file.Digest(r.ctx, &sum, 0, was.Offset)
	}
	var info disk.Info
	if err == nil {
		info, err = r.file.Stat()
	}
	if errors.Is(err, io.EOF) || err == nil && (sum != was.Sum || info.Size < was.Offset) {
		return errChanged
	}
	if err == nil && forManifest {
		r.sha = &sha
	}
	return err
}

// sumUnsent computes the manifest's SHA-256 for a file that the receiver already has.
func (r *reading) sumUnsent() error {
	if err := r.open(); err != nil {
		return err
	}
	sha, _, err := r.file.Checksum(r.ctx, r.source.Size)
	info, unknown := r.file.Stat()
	if err = cmp.Or(unknown, err); unknown == nil && (info.Size != r.source.Size || !info.SameTime(r.source.Meta)) {
		return errChanged
	}
	if err == nil {
		r.sha = &sha
	}
	return err
}

// sendPiece adds a piece to the file's sum, and sends it.
func (r *reading) sendPiece(piece disk.Piece, sum *digest.Sum) error {
	if r.dropped.Load() == r.index {
		piece.Release()
		return errDropped
	}
	sum.Include(piece.Sum)
	return r.emit(output{&wire.Data{Offset: piece.Offset, Sum: *sum}, piece})
}
