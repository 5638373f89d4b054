package disk

import (
	"cmp"
	"io/fs"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// Info describes a file.
type Info struct{ unix.Stat_t }

// InfoOf converts the result of a stat call.
func InfoOf(file fs.FileInfo, err error) (Info, error) {
	if err != nil {
		return Info{}, err
	}
	s, ok := file.Sys().(*syscall.Stat_t)
	if !ok {
		return Info{}, fs.ErrInvalid
	}
	return Info{unix.Stat_t{Dev: s.Dev, Ino: s.Ino, Mode: s.Mode, Size: s.Size, Mtim: unix.Timespec(s.Mtim), Ctim: unix.Timespec(s.Ctim)}}, nil
}

// IsFile reports whether it is a regular file.
func (i *Info) IsFile() bool { return i.Mode&unix.S_IFMT == unix.S_IFREG }

// IsFolder reports whether it is a folder.
func (i *Info) IsFolder() bool { return i.Mode&unix.S_IFMT == unix.S_IFDIR }

// IsLink reports whether it is a symbolic link.
func (i *Info) IsLink() bool { return i.Mode&unix.S_IFMT == unix.S_IFLNK }

// Meta describes the file to a peer.
func (i *Info) Meta() wire.Meta {
	meta := wire.Meta{Mode: i.Perm(), Seconds: i.Mtim.Sec, Nanos: uint32(i.Mtim.Nsec)}
	switch {
	case i.IsFile():
		// The change time is included because, unlike the modification time, no program can
		// set it back.
		meta.Size = i.Size
		meta.Stamp = digest.Of("", i.Ino, uint64(i.Size), uint64(i.Mtim.Nano()), uint64(i.Ctim.Nano())).Lo
	case i.IsFolder():
		meta.Stamp = digest.Of("", bootID(), i.Dev, i.Ino).Lo
	}
	return meta
}

// An ID tells one file or folder from every other that exists now.
type ID struct{ Device, Inode uint64 }

// ID identifies the file.
func (i *Info) ID() ID { return ID{i.Dev, i.Ino} }

// Perm returns the low 12 bits of the mode.
func (i *Info) Perm() uint16 { return uint16(i.Mode & 0o7777) }

// SameTime reports whether the file was last modified exactly when meta says.
func (i *Info) SameTime(meta wire.Meta) bool {
	return i.Mtim.Sec == meta.Seconds && i.Mtim.Nsec == int64(meta.Nanos)
}

// CompareTime compares the file's modification time with meta's. A file system with coarser
// timestamps truncates them, so a truncated time counts as equal.
func (i *Info) CompareTime(meta wire.Meta) int {
	nanos := int64(meta.Nanos)
	for _, tick := range []int64{1e9, 1e7, 1e6, 1e3, 1e2} {
		if i.Mtim.Nsec == nanos-nanos%tick {
			nanos = i.Mtim.Nsec
		}
	}
	return cmp.Or(cmp.Compare(i.Mtim.Sec, meta.Seconds), cmp.Compare(i.Mtim.Nsec, nanos))
}

// age is the time since the file, or anything about it, last changed.
func (i *Info) age() time.Duration { return time.Since(time.Unix(i.Ctim.Unix())) }

// Changed returns an upper bound on the time of the file's last change.
func (i *Info) Changed() time.Time { return time.Unix(i.Ctim.Unix()).Add(clockTick) }
