package disk

import (
	"sync"

	"golang.org/x/sys/unix"
)

// A system is a kind of file system, by what its calls can be trusted to do.
type system int

const (
	// userSpace is FUSE, whose fsync and times may mean anything.
	userSpace system = iota
	// remote is NFS, Lustre and the rest: fsync is real, but syncfs may do nothing.
	remote
	// overlay passes syncfs and fsync down to a local file system, but not sync_file_range or leases.
	overlay
	// memory has no writeback, so a store through a mapping may leave a file's times alone.
	memory
	// journaled is a local disk that keeps each file's writeback error for its descriptors.
	journaled
)

func (s system) local() bool { return s == overlay || s == memory || s == journaled }

// ownErrors reports whether sync_file_range gives a file's own writeback error.
func (s system) ownErrors() bool { return s == memory || s == journaled }

func (f File) system() system {
	var about unix.Statfs_t
	if f.call("statfs", func() error { return unix.Fstatfs(int(f), &about) }) != nil {
		return userSpace
	}
	switch about.Type {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC:
		return journaled
	case unix.TMPFS_MAGIC, unix.RAMFS_MAGIC, unix.HUGETLBFS_MAGIC:
		return memory
	case unix.OVERLAYFS_SUPER_MAGIC:
		return overlay
	case unix.FUSE_SUPER_MAGIC:
		return userSpace
	}
	return remote
}

// systems remembers the kind of each device, to spare every file a statfs.
type systems struct {
	mu    sync.Mutex
	kinds map[uint64]system
}

func (s *systems) of(file File, info *Info) system {
	s.mu.Lock()
	defer s.mu.Unlock()
	kind, known := s.kinds[info.Dev]
	if !known {
		if s.kinds == nil {
			s.kinds = map[uint64]system{}
		}
		kind = file.system()
		s.kinds[info.Dev] = kind
	}
	return kind
}
