package disk

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/fault"
	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

const (
	// Checkpoints lie a sixteenth of their offset apart, and at most this far.
	checkpointGap = 32 << 20
	// O_DIRECT bypasses the page cache, where allocating pages costs more CPU than the cipher
	// does. But each such write waits for the disk, so it is used only for files and writes of
	// at least these sizes.
	directFile  = 8 << 20
	directWrite = 256 << 10
	// writeGrace is the time allowed between announce and the write that follows it.
	writeGrace = 100 * time.Millisecond
)

// FlushEvery is how much is written between flushes. Tests lower it.
var FlushEvery = 64 << 20

// A partial is a draft with a working name and a journal, which a later
// transfer can resume.
type partial struct {
	claim
	name string
	file File

	failure atomic.Pointer[error]
	ctx     context.Context //nolint:containedctx // it bounds the waits for the lock

	reached           checkpoint
	slot              int64 // of the newest checkpoint, which each write updates in place
	kept              int64 // the offset of the checkpoint before it
	size              int64 // once it is sealed
	unflushed         int
	flushing          sync.WaitGroup
	flushed           atomic.Pointer[checkpoint] // confirmed by a flush, and not yet in the journal
	mayDirect, direct bool
}

func (d Dir) newPartial(ctx context.Context, name string, attrs Attrs, owner Owner, from wire.Mark) (Draft, error) {
	flags, open := unix.O_CREAT, (*partial).create
	if from.Offset > 0 {
		flags, open = 0, (*partial).reopen
	}
	c, err := d.claim(ctx, name, owner, flags)
	if from.Offset > 0 && errors.Is(err, unix.ENOENT) {
		return nil, ErrDisplaced
	} else if err != nil {
		return nil, err
	}
	p := &partial{claim: c, name: name, file: -1, ctx: ctx, reached: checkpoint{Mark: from}, mayDirect: attrs.Size >= directFile}
	if err := open(p, d, attrs); err != nil {
		if from.Offset == 0 {
			d.discard(name)
		}
		p.file.Close()
		c.journal.Close()
		return nil, err
	}
	c.unlock()
	return p, nil
}

func (p *partial) create(d Dir, attrs Attrs) (err error) {
	name := workName(p.name, "part")
	d.remove(name)
	if err := p.startJournal(attrs.Stamp, nil); err != nil {
		return err
	}
	if p.file, err = d.open(name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, attrs.draftMode()); err != nil {
		return err
	}
	return p.record()
}

func (p *partial) reopen(d Dir, attrs Attrs) error {
	if err := p.relock(p.ctx); err != nil {
		return err
	}
	j, err := readJournal(p.journal)
	if err != nil {
		return err
	}
	name := workName(p.name, "part")
	if p.file, err = d.openOwn(name, unix.O_WRONLY); errors.Is(err, unix.EACCES) {
		// A draft that was sealed but never published has its final mode, which may be
		// read-only.
		if sealed, unreadable := d.openOwn(name, unix.O_RDONLY); unreadable == nil {
			_ = sealed.chmod(attrs.draftMode()) // the next open reports what matters
			sealed.Close()
			p.file, err = d.openOwn(name, unix.O_WRONLY)
		}
	}
	if err != nil {
		return err
	}
	// Truncate first, so that the journal never gives the new source's stamp to an older
	// source's bytes.
	if err := p.file.truncate(p.reached.Offset); err != nil {
		return err
	}
	earlier := slices.DeleteFunc(j.checkpoints, func(c checkpoint) bool { return c.Offset >= p.reached.Offset })
	if err := p.startJournal(attrs.Stamp, earlier); err != nil {
		return err
	}
	return p.record()
}

// startJournal rewrites the journal with p.reached as both its last and its flushed
// checkpoint.
func (p *partial) startJournal(stamp uint64, earlier []checkpoint) error {
	encoded := journal{header{journalVersion, p.owner, bootID(), stamp}, p.reached, append(earlier, p.reached)}.encode()
	p.slot = firstSlot + int64(len(earlier))
	if err := p.journal.write(encoded, 0); err != nil {
		return err
	}
	return p.journal.truncate(int64(len(encoded)))
}

// record writes p.reached to the journal, with the file's present change time.
func (p *partial) record() error {
	info, err := p.file.Stat()
	if err != nil {
		return err
	}
	if flushed := p.flushed.Swap(nil); flushed != nil {
		if err := p.journal.write(flushed.encode(), flushedSlot*recordSize); err != nil {
			return err
		}
	}
	p.reached.changed = info.Ctim.Nano()
	return p.journal.write(p.reached.encode(), p.slot*recordSize)
}

// announce moves the journal's change time ahead before a write. If the process is killed
// during the write, a rerun then does not mistake it for another program's.
func (p *partial) announce() error {
	p.reached.changed = time.Now().Add(writeGrace).UnixNano()
	return p.journal.write(p.reached.encode(), p.slot*recordSize)
}

func (p *partial) fail(err error) {
	if err != nil {
		p.failure.CompareAndSwap(nil, &err)
	}
}

func (p *partial) err() error {
	if failure := p.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

func (p *partial) Write(extents ...Extent) error {
	if p.err() == nil {
		p.fail(p.store(extents))
	}
	if p.unflushed >= FlushEvery {
		p.flushInBackground()
	}
	return p.err()
}

// store writes the extents, and journals them only when all are written. So the journal always
// describes a prefix of the file, which any later transfer can resume.
func (p *partial) store(extents []Extent) error {
	if err := p.relock(p.ctx); err != nil {
		return err
	}
	defer p.unlock()
	if err := p.announce(); err != nil {
		return err
	}
	p.setDirect(p.mayDirect && !slices.ContainsFunc(extents, func(e Extent) bool { return len(e.Data) < directWrite || len(e.Data)%digest.Page != 0 }))
	err := p.writeAll(extents)
	if p.direct && errors.Is(err, unix.EINVAL) {
		p.mayDirect = false
		p.setDirect(false)
		err = p.writeAll(extents)
	}
	if err != nil {
		return err
	}
	if at := p.reached.Offset; at-p.kept > min(at/16, checkpointGap) && p.slot < maxCheckpoints {
		p.slot, p.kept = p.slot+1, at
	}
	for _, e := range extents {
		p.reached.Mark, p.unflushed = e.Reached, p.unflushed+len(e.Data)
	}
	return p.record()
}

func (p *partial) writeAll(extents []Extent) error {
	var writing errgroup.Group
	for _, e := range extents[1:] {
		writing.Go(func() error { return fault.Run(func() error { return e.writeTo(p.file) }) })
	}
	return cmp.Or(extents[0].writeTo(p.file), writing.Wait())
}

func (p *partial) setDirect(direct bool) {
	if direct == p.direct {
		return
	}
	flags := 0
	if direct {
		flags = unix.O_DIRECT
	}
	if p.file.fcntl(unix.F_SETFL, flags) != nil {
		p.mayDirect = false
		return
	}
	p.direct = direct
}

// flushInBackground starts a flush in the background, after waiting for the previous one. That wait
// bounds the dirty pages, and is how a slow disk slows the sender.
func (p *partial) flushInBackground() {
	p.flushing.Wait()
	p.unflushed = 0
	// Never retry a failed flush: Linux drops the dirty pages, so the next would falsely
	// succeed.
	if p.err() != nil {
		return
	}
	reached := p.reached
	p.flushing.Go(func() {
		err := fault.Run(p.file.syncData)
		if p.fail(err); err == nil {
			p.flushed.Store(&reached)
		}
	})
}

// Seal leaves the journal locked until Close, so that no other transfer can take the file
// over.
func (p *partial) Seal(attrs Attrs) (File, error) {
	p.flushing.Wait()
	if err := p.err(); err != nil {
		return -1, err
	}
	if err := p.relock(p.ctx); err != nil {
		return -1, err
	}
	if err := p.announce(); err != nil {
		return -1, err
	}
	p.size = attrs.Size
	if err := p.file.truncate(p.size); err != nil {
		return -1, err
	}
	applied := p.file.Apply(attrs)
	return p.file, cmp.Or(p.record(), applied)
}

func (p *partial) Publish(dir Dir, _ *Flusher) (*Info, error) {
	name := workName(p.name, "part")
	if held, err := dir.refersTo(name, p.file); !held {
		return nil, cmp.Or(err, errors.New("its partial file was removed or replaced"))
	}
	if err := p.closeFile(); err != nil {
		return nil, err
	}
	closed, err := dir.statClosed(name, p.size)
	if err != nil {
		return nil, err
	}
	if err := dir.rename(name, p.name); err != nil {
		return nil, err
	}
	dir.remove(workName(p.name, "journal"))
	if named, err := dir.Stat(p.name); err == nil && named.ID() == closed.ID() {
		return &named, nil
	}
	return nil, nil
}

// closeFile closes the partial file. If that fails, it clears the journal's flushed
// checkpoint, so that a rerun verifies the whole file.
func (p *partial) closeFile() error {
	if p.file < 0 {
		return nil
	}
	err := p.file.closeDup()
	if last := p.file.close(); !transient(last) {
		err = cmp.Or(err, last)
	}
	if p.file = -1; err != nil && p.relock(p.ctx) == nil {
		_ = p.journal.write(checkpoint{}.encode(), flushedSlot*recordSize)
	}
	return err
}

func (p *partial) Abandon(dir Dir, keep bool) {
	p.flushing.Wait()
	if (!keep || p.reached.Offset == 0) && p.relock(p.ctx) == nil {
		dir.discard(p.name)
	}
}

func (p *partial) Close() {
	p.flushing.Wait()
	_ = p.closeFile() // an unpublished file is checked by the rerun
	p.journal.Close()
}
