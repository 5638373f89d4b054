package disk

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// local reports whether the file system is one whose syncfs is known to be as
// good as an fsync of every file, and whose owners are real.
func (f File) local() bool {
	var system unix.Statfs_t
	if unix.Fstatfs(int(f), &system) != nil {
		return false
	}
	switch system.Type {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC,
		unix.TMPFS_MAGIC, unix.OVERLAYFS_SUPER_MAGIC:
		return true
	}
	return false
}

// A Flusher makes many files durable for the price of one: it flushes their
// whole file system where it can.
type Flusher struct {
	systems map[uint64]*system
}

type system struct {
	handle File // -1 if each file needs its own flush
	dirty  bool
}

// Defer puts off the flushing of file, or of a folder's names, until Flush. If
// it returns false, the caller must Sync the file itself.
func (f *Flusher) Defer(file File) bool {
	info, err := file.Stat()
	if err != nil {
		return false
	}
	s := f.systems[info.Dev]
	if s == nil {
		if f.systems == nil {
			f.systems = map[uint64]*system{}
		}
		s = &system{handle: -1}
		if file.local() {
			if fd, err := unix.FcntlInt(uintptr(file), unix.F_DUPFD_CLOEXEC, 0); err == nil {
				s.handle = File(fd)
			}
		}
		f.systems[info.Dev] = s
	}
	s.dirty = s.handle >= 0
	return s.dirty
}

// Flush returns when all that was deferred is on disk. An error may concern
// any file on the file system, also one that is not ours.
func (f *Flusher) Flush() (err error) {
	for _, s := range f.systems {
		if s.dirty {
			err = errors.Join(err, unix.Syncfs(int(s.handle)))
			s.dirty = false
		}
	}
	return err
}

// Close releases the Flusher.
func (f *Flusher) Close() {
	for _, s := range f.systems {
		s.handle.Close()
	}
}

// Sync makes the folder's names durable, through flusher if that is not nil.
func (d Dir) Sync(flusher *Flusher) error {
	folder, err := d.Open(".", unix.O_RDONLY)
	if errors.Is(err, unix.EACCES) {
		// A drop box cannot be opened, but a file in it leads to its file system.
		if folder, err = d.Open(".", unix.O_TMPFILE|unix.O_WRONLY); err == nil {
			defer folder.Close()
			return unix.Syncfs(int(folder))
		}
	}
	if err != nil {
		return err
	}
	defer folder.Close()
	return folder.syncFolder(flusher)
}

// Finish sets the folder's mode and modification time, and then does as Sync.
func (d Dir) Finish(meta wire.Meta, flusher *Flusher) error {
	folder, err := d.Open(".", unix.O_RDONLY)
	if err != nil {
		return err
	}
	defer folder.Close()
	applied := folder.apply(meta, 0o3777)
	if err := folder.syncFolder(flusher); err != nil {
		return err
	}
	return applied
}

func (f File) syncFolder(flusher *Flusher) error {
	if flusher != nil && flusher.Defer(f) {
		return nil
	}
	// Some file systems have no way to flush a folder, and no need.
	if err := f.Sync(); !errors.Is(err, unix.EINVAL) {
		return err
	}
	return nil
}
