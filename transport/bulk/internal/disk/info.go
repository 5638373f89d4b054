package disk

import (
	"io/fs"
	"syscall"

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
	meta := wire.Meta{Mode: uint16(i.Mode & 0o7777), Seconds: i.Mtim.Sec, Nanos: uint32(i.Mtim.Nsec)}
	switch {
	case i.IsFile():
		// No program can set the change time back, as it can the modification time.
		meta.Size = i.Size
		meta.Stamp = digest.Of("", i.Ino, uint64(i.Size), uint64(i.Mtim.Nano()), uint64(i.Ctim.Nano())).Lo
	case i.IsFolder():
		meta.Stamp = digest.Of("", bootID(), i.Dev, i.Ino).Lo
	}
	return meta
}

// SameTime reports whether the file was last modified when meta says.
func (i *Info) SameTime(meta wire.Meta) bool {
	return i.Mtim.Sec == meta.Seconds && i.Mtim.Nsec == int64(meta.Nanos)
}

// Applied reports whether File.Apply would change nothing.
func (i *Info) Applied(meta wire.Meta) bool {
	mode := uint16(i.Mode & 0o7777)
	return i.SameTime(meta) && (mode == meta.Mode || mode == meta.Mode&0o1777)
}
