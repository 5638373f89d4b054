package disk

import (
	"sync"

	"golang.org/x/sys/unix"
)

// An fsKind classifies file systems by which of their calls can be trusted.
type fsKind int

const (
	// fuse promises nothing about fsync or timestamps. It is also assumed if statfs fails.
	fuse fsKind = iota
	// remote is NFS, Lustre and any unknown type: fsync works, but syncfs may do nothing.
	remote
	// overlay passes syncfs and fsync down to a local file system, but not sync_file_range or leases.
	overlay
	// memory is tmpfs and the like. With no writeback, a write through mmap may not update a
	// file's times.
	memory
	// journaled is a local disk that reports a file's writeback errors to each open
	// descriptor.
	journaled
)

func (s fsKind) local() bool { return s == overlay || s == memory || s == journaled }

// perFileErrors reports whether sync_file_range returns a file's own writeback error.
func (s fsKind) perFileErrors() bool { return s == memory || s == journaled }

func (f File) fsKind() fsKind {
	var about unix.Statfs_t
	if f.call("statfs", func() error { return unix.Fstatfs(int(f), &about) }) != nil {
		return fuse
	}
	switch about.Type {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC:
		return journaled
	case unix.TMPFS_MAGIC, unix.RAMFS_MAGIC, unix.HUGETLBFS_MAGIC:
		return memory
	case unix.OVERLAYFS_SUPER_MAGIC:
		return overlay
	case unix.FUSE_SUPER_MAGIC:
		return fuse
	}
	return remote
}

// fsKinds caches the kind of each device, to save a statfs for each file.
type fsKinds struct {
	mu    sync.Mutex
	kinds map[uint64]fsKind
}

func (s *fsKinds) of(file File, info *Info) fsKind {
	s.mu.Lock()
	defer s.mu.Unlock()
	kind, known := s.kinds[info.Dev]
	if !known {
		if s.kinds == nil {
			s.kinds = map[uint64]fsKind{}
		}
		kind = file.fsKind()
		s.kinds[info.Dev] = kind
	}
	return kind
}
