package bulk

import (
	"cmp"
	"context"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

const (
	// Two batches can be in hand, and a kill loses the small files of both.
	batchFiles = 2048
	batchBytes = 8 << 20
	batchWait  = 50 * time.Millisecond
	// A few files are flushed one by one, to spare them the wait for whatever
	// else is being written to their file system.
	fewFiles = 16
)

// openDrafts shares half of the process's descriptors among all transfers. A
// draft takes up to two.
var openDrafts = sync.OnceValue(func() chan struct{} {
	limit := syscall.Rlimit{Cur: 1024}
	_ = syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) // the default stands
	return make(chan struct{}, max(min(limit.Cur, 1<<20)/4, 1))
})

// A commit is the last step for one entry: a sealed draft to be named, an
// identical file to be kept, a link to be made or a folder to be closed.
type commit struct {
	*target
	meta  wire.Meta
	draft disk.Draft
	file  disk.File
	err   error
}

// A committer flushes files in batches and only then names them, in order. One
// flush for thousands of files is what makes small files both safe and fast.
type committer struct {
	*receiver
	mu      sync.Mutex
	room    sync.Cond
	waiting []commit
	bytes   int64

	work, hurry chan struct{}
	running     sync.WaitGroup
	cursor      disk.Cursor
	data, names disk.Flusher
	top         *level // the destination's own mode and time, set last
}

func newCommitter(r *receiver) *committer {
	c := &committer{receiver: r, work: make(chan struct{}, 1), hurry: make(chan struct{}, 1)}
	c.room.L = &c.mu
	c.running.Go(c.run)
	return c
}

func signal(to chan<- struct{}) {
	select {
	case to <- struct{}{}:
	default:
	}
}

// add queues a commit, waiting while the disk is behind.
func (c *committer) add(next commit) error {
	defer c.waited(time.Now())
	if next.Kind == wire.File || next.Kind == wire.Stream {
		select {
		case openDrafts() <- struct{}{}:
		default:
			signal(c.hurry)
			openDrafts() <- struct{}{} // committers give these back without waiting for any peer
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.waiting) >= batchFiles || c.bytes >= batchBytes {
		signal(c.hurry)
		c.room.Wait()
	}
	if c.waiting = append(c.waiting, next); len(c.waiting) == 1 {
		signal(c.work)
	}
	if next.meta.Size <= wire.MaxData {
		c.bytes += next.meta.Size
	}
	return context.Cause(c.ctx)
}

func (c *committer) run() {
	var batch []commit
	for range c.work {
		select {
		case <-c.hurry:
		case <-time.After(batchWait):
		}
		c.mu.Lock()
		batch, c.waiting, c.bytes = c.waiting, batch[:0], 0
		c.mu.Unlock()
		c.room.Signal()
		c.flush(batch)
		c.publish(batch)
		clear(batch)
	}
}

// flush puts the batch's files on disk.
func (c *committer) flush(batch []commit) {
	var deferred []*commit
	for i := range batch {
		next := &batch[i]
		if next.Kind == wire.File && next.draft == nil {
			c.keep(next)
		}
		switch {
		case next.file < 0 || next.err != nil:
		case len(batch) > fewFiles && c.data.Defer(next.file):
			deferred = append(deferred, next)
		default:
			next.err = next.file.Sync()
		}
	}
	if c.data.Flush() != nil {
		for _, next := range deferred {
			next.err = next.file.Sync() // to learn whose error it was
		}
	}
}

// keep opens a file that was found identical, since it may not be on disk yet,
// and brings its mode and time into line. One replaced since then is left alone.
func (c *committer) keep(next *commit) {
	dir, err := c.cursor.Open(next.folder)
	if err == nil {
		next.file, err = dir.Open(next.name, os.O_RDONLY)
	}
	if next.err = err; err != nil {
		return
	}
	if info, err := next.file.Stat(); err == nil && info.Meta() == next.stored && !info.Applied(next.Meta) {
		next.err = next.file.Apply(next.Meta)
	}
}

func (c *committer) publish(batch []commit) {
	var flusher *disk.Flusher
	if len(batch) > fewFiles {
		flusher = &c.names
	}
	for i := range batch {
		next := &batch[i]
		dir, err := c.cursor.Open(next.folder)
		if err == nil {
			err = c.name(next, dir, flusher)
		}
		// A folder's names are flushed when the batch is done with it.
		if last := i+1 == len(batch) || batch[i+1].folder != next.folder; last && dir >= 0 && next.Kind != wire.Leave {
			err = cmp.Or(err, dir.Sync(flusher))
		}
		if next.draft != nil {
			next.draft.Close()
		} else if next.file >= 0 {
			next.file.Close()
		}
		if next.Kind == wire.File || next.Kind == wire.Stream {
			<-openDrafts()
		}
		if err != nil {
			_ = c.failed(next.target, err) // the rest of the batch is still worth keeping
		}
	}
	if c.dest.ledger != nil {
		c.dest.ledger.Save()
	}
}

func (c *committer) name(next *commit, dir disk.Dir, flusher *disk.Flusher) error {
	switch {
	case next.Kind == wire.Link:
		return dir.Symlink(next.name, next.Target, next.Meta)
	case next.Kind == wire.Leave:
		return c.leave(next.leaving, dir, flusher)
	case next.draft == nil:
		return next.err
	}
	err := next.err
	if err == nil {
		err = next.draft.Publish(dir)
	}
	if err != nil {
		next.draft.Discard(dir)
		return err
	}
	// Naming a file changes its link count, which must reach the disk too.
	if flusher == nil {
		if err := next.file.Sync(); err != nil {
			return err
		}
	}
	c.files.Add(1)
	if c.dest.ledger != nil {
		c.dest.ledger.Add(next.meta.Stamp, next.meta.Size, next.file)
	}
	return nil
}

// leave gives a folder its mode and time, now that nothing more will disturb them.
func (c *committer) leave(folder *level, dir disk.Dir, flusher *disk.Flusher) error {
	if folder.folder == c.dest.top {
		c.top = folder
		return nil
	}
	return dir.Finish(folder.meta, flusher)
}

// finish returns when every commit is on disk. Files that arrived whole are
// committed even if the transfer was cut short.
func (c *committer) finish(whole bool) {
	close(c.hurry)
	close(c.work)
	c.running.Wait()
	defer c.cursor.Close()
	defer c.data.Close()
	defer c.names.Close()
	if !whole || c.dest.top == nil || c.options.DryRun {
		return
	}
	var err error
	if c.dest.ledger != nil {
		c.dest.ledger.Remove()
		if c.dest.copyOf != "" && c.top != nil {
			c.dest.dir.FinishCopy(c.dest.copyOf)
			err = c.dest.dir.Finish(c.top.meta, nil)
		} else if c.dest.dir.Writable() == nil {
			err = c.dest.dir.Sync(nil)
		}
	}
	if flushed := c.names.Flush(); flushed != nil {
		err = flushed
	}
	if err != nil {
		_ = c.failed(&target{Entry: &wire.Entry{Name: relative(c.dest.path)}}, err) // the caller looks at the session
	}
}
