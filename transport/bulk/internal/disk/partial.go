package disk

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

const (
	queuedWrites    = 4
	checkpointEvery = 32 << 20
	flushEvery      = 64 << 20
	// Direct writes skip the page cache, whose fresh pages cost more CPU than the
	// cipher does. Each waits for the disk, so only large ones are worth it.
	directFile  = 8 << 20
	directWrite = 256 << 10
	// writeGrace is how soon after a journal entry the write it announces begins.
	writeGrace = 100 * time.Millisecond
)

// A partial is a draft with a working name and a journal, which a later
// transfer can resume. Its own goroutine writes, so the disk and the network
// work at the same time.
type partial struct {
	claim
	name string
	file File

	queue   chan piece
	stop    func() // waits for the queue to empty
	failure atomic.Pointer[error]
	ctx     context.Context //nolint:containedctx // it bounds the goroutine's waits for the lock

	reached           Checkpoint
	slot              int64 // of the newest checkpoint, which is overwritten
	unkept, unflushed int
	flushing          sync.WaitGroup
	flushFailed       atomic.Bool
	mayDirect, direct bool
}

type piece struct {
	buffer  *Buffer
	length  int
	reached Checkpoint
}

func (d Dir) newPartial(ctx context.Context, name string, meta wire.Meta, owner Owner, from Checkpoint) (Draft, error) {
	flags := 0
	if from.Offset == 0 {
		flags = unix.O_CREAT
	}
	c, err := d.claim(ctx, name, owner, flags)
	if from.Offset > 0 && errors.Is(err, unix.ENOENT) {
		return nil, ErrDisplaced
	} else if err != nil {
		return nil, err
	}
	p := &partial{claim: c, name: name, file: -1, ctx: ctx, reached: from, slot: 1, mayDirect: meta.Size >= directFile}
	if err := p.open(d, meta); err != nil {
		if from.Offset == 0 {
			d.discard(name)
		}
		p.file.Close()
		c.journal.Close()
		return nil, err
	}
	c.unlock()
	p.queue = make(chan piece, queuedWrites)
	var writing sync.WaitGroup
	writing.Go(p.writeQueued)
	p.stop = sync.OnceFunc(func() {
		close(p.queue)
		writing.Wait()
		p.flushing.Wait()
	})
	return p, nil
}

func (p *partial) open(d Dir, meta wire.Meta) (err error) {
	name := workName(p.name, "part")
	if p.reached.Offset == 0 {
		d.remove(name)
		if err = unix.Ftruncate(int(p.journal), 0); err == nil {
			p.file, err = d.Open(name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL)
		}
	} else {
		err = p.reopen(d, name)
	}
	if err == nil {
		err = p.journal.write(header{p.owner, bootID(), meta.Stamp}.encode(), 0)
	}
	if err != nil {
		return err
	}
	return p.record()
}

func (p *partial) reopen(d Dir, name string) error {
	if err := p.relock(p.ctx); err != nil {
		return err
	}
	// Recover left the journal ending in the checkpoint that is being resumed.
	info, err := p.journal.Stat()
	if err != nil {
		return err
	}
	p.slot = max(info.Size/recordSize-1, 1)
	// A draft that was sealed and never published may be read-only.
	if sealed, err := d.openOwn(name, unix.O_RDONLY); err == nil {
		_ = unix.Fchmod(int(sealed), 0o600) // the next open reports what matters
		sealed.Close()
	}
	if p.file, err = d.openOwn(name, unix.O_WRONLY); err != nil {
		return err
	}
	return unix.Ftruncate(int(p.file), p.reached.Offset)
}

// record journals what has been reached, with the file's present change time.
func (p *partial) record() error {
	info, err := p.file.Stat()
	if err != nil {
		return err
	}
	p.reached.changed = info.Ctim.Nano()
	return p.journal.write(p.reached.encode(), p.slot*recordSize)
}

// announce journals that the file is about to change, so that a kill in the
// middle of the change is not taken for tampering.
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

func (p *partial) Write(buffer *Buffer, length int, reached Checkpoint) error {
	p.queue <- piece{buffer, length, reached}
	return p.err()
}

func (p *partial) writeQueued() {
	for next := range p.queue {
		if p.err() == nil {
			p.fail(p.store(next))
		}
		next.buffer.Release()
		if p.unflushed += next.length; p.unflushed >= flushEvery {
			p.flushBehind()
		}
	}
}

func (p *partial) store(next piece) error {
	if err := p.relock(p.ctx); err != nil {
		return err
	}
	defer p.unlock()
	if err := p.announce(); err != nil {
		return err
	}
	data, offset := next.buffer[:next.length], next.reached.Offset-int64(next.length)
	p.setDirect(p.mayDirect && len(data) >= directWrite && len(data)%digest.Page == 0)
	err := p.file.write(data, offset)
	if p.direct && errors.Is(err, unix.EINVAL) {
		p.mayDirect = false
		p.setDirect(false)
		err = p.file.write(data, offset)
	}
	if err != nil {
		return err
	}
	if p.unkept += len(data); p.unkept > checkpointEvery && p.slot < maxCheckpoints {
		p.slot, p.unkept = p.slot+1, 0
	}
	p.reached = next.reached
	return p.record()
}

func (p *partial) setDirect(direct bool) {
	if direct == p.direct {
		return
	}
	flags := 0
	if direct {
		flags = unix.O_DIRECT
	}
	if _, err := unix.FcntlInt(uintptr(p.file), unix.F_SETFL, flags); err != nil {
		p.mayDirect = false
		return
	}
	p.direct = direct
}

// flushBehind keeps one flush running behind the writes. Waiting for the last
// one bounds the dirty pages, and is how a slow disk slows the sender.
func (p *partial) flushBehind() {
	p.flushing.Wait()
	p.unflushed = 0
	p.flushing.Go(func() {
		if err := unix.Fdatasync(int(p.file)); err != nil {
			p.flushFailed.Store(true)
			p.fail(err)
		}
	})
}

// Seal leaves the journal locked until Close: the file is now past taking over.
func (p *partial) Seal(meta wire.Meta) (File, error) {
	p.stop()
	if err := p.err(); err != nil {
		return -1, err
	}
	if err := p.relock(p.ctx); err != nil {
		return -1, err
	}
	if err := p.announce(); err != nil {
		return -1, err
	}
	if err := unix.Ftruncate(int(p.file), meta.Size); err != nil {
		return -1, err
	}
	applied := p.file.Apply(meta)
	if err := p.record(); err != nil {
		return -1, err
	}
	return p.file, applied
}

func (p *partial) Publish(dir Dir) error {
	name := workName(p.name, "part")
	ours, err := p.file.Stat()
	if err != nil {
		return err
	}
	if there, err := dir.Stat(name); err != nil || there.Ino != ours.Ino {
		return errors.New("its partial file was removed or replaced")
	}
	if err := dir.rename(name, p.name); err != nil {
		return err
	}
	dir.remove(workName(p.name, "journal"))
	return nil
}

func (p *partial) Discard(dir Dir) {
	p.stop()
	if p.relock(p.ctx) == nil {
		dir.discard(p.name)
	}
}

func (p *partial) Close() {
	p.stop()
	// After a failed flush, the cache may show data that the disk never got.
	if p.flushFailed.Load() && p.relock(p.ctx) == nil {
		_ = unix.Ftruncate(int(p.journal), 0)
	}
	p.file.Close()
	p.journal.Close()
}
