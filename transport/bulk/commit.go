package bulk

import (
	"cmp"
	"context"
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/byteclock/byteclock/internal/fault"
	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

const (
	// Limits of a batch. One fills while another is flushed, and a kill loses the small files
	// of both.
	batchFiles = 2048
	batchBytes = 8 << 20
	// ownFiles is how many files a transfer may keep open without borrowing from the
	// descriptorPool.
	ownFiles = 2
)

// batchWait is how long a file waits for others to share its flush. Tests lengthen it.
var batchWait = 50 * time.Millisecond

// A commit is the last step for one entry: to name a sealed draft, flush a file that was found
// identical, make a link, or set a finished folder's mode and time.
type commit struct {
	*target
	meta     wire.Meta
	storing  *storing // of a file that was sent; it gives the draft, unless it fails
	draft    disk.Draft
	file     disk.File
	sure     bool       // any change to the source will alter meta's stamp
	stored   *disk.Info // the file under its name, if it is known to be this one
	device   uint64     // of a file that is kept
	deferred bool       // it will be flushed with the folders, by committer.names
	borrowed int        // descriptors from the descriptorPool
	err      error
}

func (c *commit) isFile() bool { return c.Kind == wire.File || c.Kind == wire.Stream }

// lost reports whether the file was sent, but never became a draft.
func (c *commit) lost() bool { return c.storing != nil && c.draft == nil }

// A committer flushes files in batches and only then names them. One
// flush for thousands of files is what makes small files both safe and fast.
type committer struct {
	*receiver
	root string // whose share of the descriptors it uses

	mu      sync.Mutex
	room    sync.Cond
	waiting []commit
	bytes   int64
	own     int // files that hold no borrowed descriptor

	work, hurry chan struct{}
	running     sync.WaitGroup
	crew        *crew
	recording   sync.Mutex // for the ledger and Summed
	cursor      disk.Cursor
	names       disk.Flusher
	top         atomic.Pointer[level] // the destination's own mode and time, set last
}

func newCommitter(r *receiver) *committer {
	c := &committer{receiver: r, crew: newCrew(r.session), work: make(chan struct{}, 1), hurry: make(chan struct{}, 1)}
	if c.room.L = &c.mu; r.access.Root != nil {
		c.root = r.access.Root.Name()
	}
	c.running.Go(c.run)
	return c
}

func signal(to chan<- struct{}) {
	select {
	case to <- struct{}{}:
	default:
	}
}

// add queues a commit, waiting while this transfer's own disk is behind.
func (c *committer) add(next commit) error {
	defer c.waited(time.Now())
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.waiting) >= batchFiles || c.bytes >= batchBytes || next.isFile() && !c.admit(&next) {
		signal(c.hurry)
		c.room.Wait()
	}
	if c.waiting = append(c.waiting, next); len(c.waiting) == 1 {
		signal(c.work)
	}
	if next.storing != nil && next.meta.Size <= wire.MaxData {
		c.bytes += next.meta.Size
	}
	return context.Cause(c.ctx)
}

// admit reserves descriptors for a file that will stay open until its batch is flushed.
func (c *committer) admit(next *commit) bool {
	if c.own < ownFiles {
		c.own++
		return true
	}
	count := 1
	if next.meta.Size > wire.MaxData {
		count++ // its journal
	}
	if descriptors().take(c.root, count) {
		next.borrowed = count
	}
	return next.borrowed > 0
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
		if err := fault.Run(func() error { return c.commit(batch) }); err != nil {
			c.cancel(err)
		}
		clear(batch)
	}
}

func (c *committer) commit(batch []commit) error {
	defer c.release(batch)
	for i := range batch {
		if next := &batch[i]; next.storing != nil {
			<-next.storing.done
			next.draft, next.file = next.storing.draft, next.storing.file
		}
	}
	c.names.Expect(len(batch))
	c.each(batch, func(next *commit) bool { return next.isFile() && next.storing == nil && next.stored == nil }, c.keep)
	c.store(batch)
	c.each(batch, func(next *commit) bool { return next.Kind != wire.Leave && !next.lost() }, c.name)
	c.each(batch, func(next *commit) bool { return next.Kind == wire.Leave }, c.name)
	if c.dest.ledger != nil {
		c.dest.ledger.Save()
	}
	return nil
}

// each runs step on the chosen commits. It passes the commit's open folder, or the error from
// opening that.
func (c *committer) each(batch []commit, chosen func(*commit) bool, step func(*commit, disk.Dir, error)) {
	defer c.crew.wait()
	for i := range batch {
		if next := &batch[i]; chosen(next) {
			dir, letGo, err := c.cursor.Hold(next.folder)
			c.crew.do(func() {
				defer letGo()
				step(next, dir, err)
			})
		}
	}
}

func (c *committer) release(batch []commit) {
	var own, borrowed int
	for i := range batch {
		next := &batch[i]
		if next.draft != nil {
			c.crew.do(next.draft.Close)
		} else if next.file >= 0 {
			c.crew.do(next.file.Close)
		}
		if borrowed += next.borrowed; next.isFile() && next.borrowed == 0 {
			own++
		}
	}
	c.crew.wait()
	descriptors().give(c.root, borrowed)
	c.mu.Lock()
	c.own -= own
	c.mu.Unlock()
	c.room.Signal()
}

// store puts the batch's files on disk.
func (c *committer) store(batch []commit) {
	var (
		files   []disk.File
		devices []uint64
		flushed []*commit
		folder  *disk.Folder // of the draft that info describes
		info    disk.Info
	)
	for i := range batch {
		next := &batch[i]
		switch {
		case next.file < 0 || next.deferred:
			continue
		case next.draft == nil:
			info.Dev, folder = next.device, nil
		case next.folder != folder:
			if info, next.err = next.file.Stat(); next.err != nil {
				folder = nil
				continue
			}
			folder = next.folder
		}
		files, devices, flushed = append(files, next.file), append(devices, info.Dev), append(flushed, next)
	}
	for i, err := range disk.Store(files, devices) {
		flushed[i].err = cmp.Or(err, flushed[i].err)
	}
}

// keep opens a file that was found identical, since it may not be on disk yet,
// and brings its mode and time into line. One replaced since then is left alone.
func (c *committer) keep(next *commit, dir disk.Dir, err error) {
	var info disk.Info
	if err == nil {
		next.file, err = dir.Open(next.name, os.O_RDONLY)
	}
	if err == nil {
		info, err = next.file.Stat()
	}
	if next.err, next.device = err, info.Dev; err != nil || info.Meta() != next.there.Meta {
		return
	}
	if attrs := c.attrs(next.Meta, next.there); !info.Applied(attrs) {
		next.err = next.file.Apply(attrs)
		if applied, err := next.file.Stat(); err == nil {
			info = applied
		}
	}
	next.stored = &info
	next.deferred, err = c.names.Keep(next.file, &info)
	next.err = cmp.Or(err, next.err)
}

func (c *committer) name(next *commit, dir disk.Dir, err error) {
	if err == nil {
		err = c.publish(next, dir)
	}
	if err != nil {
		_ = c.failed(next.target, err) // the rest of the batch is still worth keeping
	}
}

func (c *committer) publish(next *commit, dir disk.Dir) error {
	switch {
	case next.Kind == wire.Link:
		return dir.Symlink(next.name, next.Target, next.Meta)
	case next.Kind == wire.Leave && next.leaving.folder == c.dest.top:
		c.top.Store(next.leaving)
		return nil
	case next.Kind == wire.Leave:
		// Nothing more will disturb the folder's mode and time.
		return dir.Finish(next.leaving.attrs, &c.names)
	case next.draft == nil:
		if next.err != nil && !errors.Is(next.err, disk.ErrNoMeta) {
			return next.err
		}
		return cmp.Or(c.record(next, dir), next.err)
	}
	err := next.err
	if err == nil {
		next.stored, err = next.draft.Publish(dir, &c.names)
	}
	if err != nil {
		next.draft.Abandon(dir, next.Kind == wire.File)
		return err
	}
	c.files.Add(1)
	return c.record(next, dir)
}

// record enters a file that is on disk in the ledger and the manifest.
func (c *committer) record(next *commit, dir disk.Dir) error {
	if c.dest.ledger != nil && next.sure && next.stored != nil {
		c.recording.Lock()
		c.dest.ledger.Add(next.meta.Stamp, next.stored)
		c.recording.Unlock()
	}
	if c.options.Summed == nil {
		return nil
	}
	file, err := dir.Open(next.name, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer file.Close()
	sha, _, err := file.Checksum(c.ctx, next.meta.Size)
	if err == nil {
		c.recording.Lock()
		defer c.recording.Unlock()
		c.options.Summed(next.in.placed(next.Name, c.dest.path, c.dest.renames()), sha)
	}
	return err
}

// drain returns when every file has its name. Files that arrived whole are
// committed even if the transfer was cut short.
func (c *committer) drain() {
	close(c.hurry)
	close(c.work)
	c.running.Wait()
}

// conclude ends a transfer that was not cut short. It returns when every name is on disk.
func (c *committer) conclude() {
	d := c.dest
	if !c.options.DryRun {
		c.flushNames(d.sync(&c.names))
	}
	if c.options.Delete {
		c.prune()
	}
	if c.options.DryRun {
		return
	}
	if c.faultless() && c.ctx.Err() == nil {
		d.tidy()
	}
	if top := c.top.Load(); d.copyOf != "" && top != nil {
		c.flushNames(d.dir.Finish(top.attrs, &c.names))
	}
}

func (c *committer) flushNames(err error) {
	if err = cmp.Or(c.names.Flush(), err); err != nil {
		_ = c.failedOn(relative(c.dest.path), err) // the caller looks at the session
	}
}

func (c *committer) close() {
	c.cursor.Close()
	c.names.Close()
}
