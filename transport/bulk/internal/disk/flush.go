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
	// A few files are flushed one by one, to spare them the wait for whatever
	// else is being written to their file system.
	fewFiles = 16
	// Flushes that wait for a server, or for one journal commit, overlap well.
	flushesAtOnce = 16
)

func (f File) sync() error { return f.call("fsync", func() error { return unix.Fsync(int(f)) }) }

func (f File) syncData() error {
	return f.call("fdatasync", func() error { return unix.Fdatasync(int(f)) })
}

func (f File) syncSystem() error {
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

// Store puts the files' data on disk, and returns each file's own error.
// devices says which file system each is on.
//
// One syncfs does the work for thousands of files, but cannot say whether it
// worked: it reports an error once, for any file of any program, and before
// Linux 5.8 not at all. So each file is then asked for its own.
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
			_ = files[i].dropCache() // lest a rerun compare with what is only in memory
		}
	}
	return errs
}

// storeTogether flushes files of one file system. If it returns false, each
// still needs an fsync.
func storeTogether(files []File, chosen []int, errs []error) bool {
	last := chosen[len(chosen)-1]
	kind := files[last].system()
	if !kind.local() || files[last].syncSystem() != nil || !kind.ownErrors() {
		return false
	}
	for _, i := range chosen {
		errs[i] = files[i].writeBack()
	}
	// A failed journal or cache flush concerns them all, and fails any one's fsync.
	errs[last] = cmp.Or(errs[last], files[last].sync())
	return errs[last] == nil
}

// A Flusher makes names durable: the first few at once, and the rest with one
// syncfs for each file system, where that can be trusted. Goroutines may share
// it until Flush or Close.
type Flusher struct {
	added   atomic.Int64
	systems systems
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

// add flushes a folder's names or a file's link count, by the next Flush at the latest.
func (f *Flusher) add(file File, info *Info) error {
	if f.added.Add(1) <= fewFiles || !f.systems.of(file, info).local() {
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
	_ = handle.syncSystem() // to use up any error that an earlier writer has left
	return nil
}

// Keep takes on a file whose name is not waiting for its flush, if that can be
// put off until Flush. If it cannot, the file needs a Store.
func (f *Flusher) Keep(file File, info *Info) (taken bool, err error) {
	if f.added.Load() <= fewFiles || !f.systems.of(file, info).ownErrors() {
		return false, nil
	}
	if err := file.writeBack(); err != nil {
		_ = file.dropCache() // as in Store
		return true, err
	}
	return true, f.add(file, info)
}

// Expect says that so many are about to be added. If they are many, none is flushed alone.
func (f *Flusher) Expect(count int) {
	if count > fewFiles {
		f.added.Add(int64(count))
	}
}

// Flush returns when all that was added is on disk. An error may concern any
// file on the file system, also one that is not ours.
func (f *Flusher) Flush() (err error) {
	for _, handle := range f.pending {
		err = cmp.Or(err, handle.syncSystem(), handle.syncFolder()) // only fsync reports a failed journal on every kernel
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

// Sync makes the folder's names durable, through names.
func (d Dir) Sync(names *Flusher) error {
	folder, err := d.Open(".", unix.O_RDONLY)
	if errors.Is(err, unix.EACCES) {
		// A drop box cannot be opened, but a file in it leads to its file system.
		if folder, err = d.Open(".", unix.O_TMPFILE|unix.O_WRONLY); err == nil {
			defer folder.Close()
			return cmp.Or(folder.syncSystem(), folder.sync())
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
