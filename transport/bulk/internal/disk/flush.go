package disk

import (
	"cmp"
	"errors"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/fault"
)

const (
	// Up to this many files get an fsync each. A syncfs would also wait for whatever other
	// programs have written to the file system.
	fewFiles = 16
	// Concurrent fsyncs share a journal commit, or overlap their waits for a file server.
	flushesAtOnce = 16
)

func (f File) sync() error { return f.call("fsync", func() error { return unix.Fsync(int(f)) }) }

func (f File) syncData() error {
	return f.call("fdatasync", func() error { return unix.Fdatasync(int(f)) })
}

func (f File) syncFS() error {
	return f.call("syncfs", func() error { return unix.Syncfs(int(f)) })
}

// writeBack writes the file's dirty pages, and returns any error that writing
// them has met since the file was opened. It flushes no metadata or device cache.
func (f File) writeBack() error {
	return f.call("writeback", func() error { return unix.SyncFileRange(int(f), 0, 0, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT) })
}

// dropCache makes the next read come from the disk. Linux marks a page clean
// when writing it fails, so the cache may show data that the disk never got.
func (f File) dropCache() error {
	return f.call("dropcache", func() error { return unix.Fadvise(int(f), 0, 0, unix.FADV_DONTNEED) })
}

// Store flushes the files to disk, and returns an error or nil for each. devices holds each
// file's device number.
//
// One syncfs flushes thousands of files, but its result cannot be trusted: it reports an error
// once, for any file of any program, and before Linux 5.8 not at all. So each file is then
// checked for a writeback error of its own.
func Store(files []File, devices []uint64) []error {
	errs := make([]error, len(files))
	var alone []int
	byDevice := map[uint64][]int{}
	for i, device := range devices {
		byDevice[device] = append(byDevice[device], i)
	}
	for _, together := range byDevice {
		if len(together) <= fewFiles || !storeTogether(files, together, errs) {
			alone = append(alone, together...)
		}
	}
	var flushing errgroup.Group
	flushing.SetLimit(flushesAtOnce)
	for _, i := range alone {
		flushing.Go(func() error {
			errs[i] = cmp.Or(errs[i], fault.Run(files[i].sync))
			return nil
		})
	}
	_ = flushing.Wait() // the errors are in errs
	for i, err := range errs {
		if err != nil {
			_ = files[i].dropCache() // so that a rerun compares with the disk, not with the cache
		}
	}
	return errs
}

// storeTogether flushes files of one file system. If it returns false, each
// still needs an fsync.
func storeTogether(files []File, chosen []int, errs []error) bool {
	last := chosen[len(chosen)-1]
	kind := files[last].fsKind()
	if !kind.local() || files[last].syncFS() != nil || !kind.perFileErrors() {
		return false
	}
	for _, i := range chosen {
		errs[i] = files[i].writeBack()
	}
	// A failed journal commit or device cache flush affects every file, and one fsync reveals
	// it.
	errs[last] = cmp.Or(errs[last], files[last].sync())
	return errs[last] == nil
}

// A Flusher makes directory entries durable. The first few folders get an fsync at once. The
// rest wait for Flush, which does one syncfs for each local file system. Goroutines may share
// it until Flush or Close.
type Flusher struct {
	added   atomic.Int64
	kinds   fsKinds
	mu      sync.Mutex
	pending map[uint64]File
}

func (f *Flusher) addFolder(folder File) error {
	info, err := folder.Stat()
	if err != nil {
		return err
	}
	return f.add(folder, &info)
}

// add makes a folder's entries or a file's link count durable, now or at the next Flush.
func (f *Flusher) add(file File, info *Info) error {
	if f.added.Add(1) <= fewFiles || !f.kinds.of(file, info).local() {
		return file.syncFolder()
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if _, waiting := f.pending[info.Dev]; waiting {
		return nil
	}
	handle, err := file.dup()
	if err != nil {
		return err
	}
	if f.pending == nil {
		f.pending = map[uint64]File{}
	}
	f.pending[info.Dev] = handle
	_ = handle.syncFS() // clears any error left by an earlier writer, which Flush would report as ours
	return nil
}

// Keep makes durable a file that already has its name, by writing it back now and leaving the
// rest to Flush. If taken is false it did nothing, and the file needs a Store.
func (f *Flusher) Keep(file File, info *Info) (taken bool, err error) {
	if f.added.Load() <= fewFiles || !f.kinds.of(file, info).perFileErrors() {
		return false, nil
	}
	if err := file.writeBack(); err != nil {
		_ = file.dropCache() // as in Store
		return true, err
	}
	return true, f.add(file, info)
}

// Expect announces that count items will be added. If they are many, even the first wait for
// Flush.
func (f *Flusher) Expect(count int) {
	if count > fewFiles {
		f.added.Add(int64(count))
	}
}

// Flush returns when all that was added is on disk. An error may concern any
// file on the file system, also one that is not ours.
func (f *Flusher) Flush() (err error) {
	for _, handle := range f.pending {
		err = cmp.Or(err, handle.syncFS(), handle.syncFolder()) // only fsync reports a failed journal on every kernel
	}
	f.Close()
	return err
}

// Close forgets what has not been flushed.
func (f *Flusher) Close() {
	for _, handle := range f.pending {
		handle.Close()
	}
	clear(f.pending)
}

// Sync makes the folder's entries durable, at the latest when names is flushed.
func (d Dir) Sync(names *Flusher) error {
	folder, err := d.Open(".", unix.O_RDONLY)
	if errors.Is(err, unix.EACCES) {
		// A write-only folder cannot be opened for fsync. Flush its whole file system, through
		// a temporary file.
		if folder, err = d.Open(".", unix.O_TMPFILE|unix.O_WRONLY); err == nil {
			defer folder.Close()
			return cmp.Or(folder.syncFS(), folder.sync())
		}
	}
	if err != nil {
		return err
	}
	defer folder.Close()
	return names.addFolder(folder)
}

// Finish sets the folder's mode and modification time, and then does as Sync.
func (d Dir) Finish(attrs Attrs, names *Flusher) error {
	folder, err := d.Open(".", unix.O_RDONLY)
	if err != nil {
		return err
	}
	defer folder.Close()
	applied := folder.Apply(attrs)
	return cmp.Or(names.addFolder(folder), applied)
}

func (f File) syncFolder() error {
	// Some file systems have no way to flush a folder, and no need.
	if err := f.sync(); !errors.Is(err, unix.EINVAL) {
		return err
	}
	return nil
}
