package disk

import (
	"cmp"
	"errors"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// ErrNoMeta means that the mode or time could not be set, because the file is another user's
// or its file system has no modes. The content is intact.
var ErrNoMeta = errors.New("its mode or time could not be set")

// fileBits masks out setuid and setgid, which would let a peer's program run as this user.
const fileBits = 0o1777

// Attrs are the size, mode and time that a stored file or folder is to have.
type Attrs struct {
	wire.Meta
	// Inherit uses Mode only when the file is created, with no chmod afterwards, so that the
	// umask or the folder's default ACL applies.
	Inherit bool
}

// draftMode is the mode with which a Draft is created. Its owner can always write it.
func (a Attrs) draftMode() uint16 {
	if a.Inherit {
		return a.Mode&0o777 | 0o600
	}
	return 0o600
}

// modeFor returns the final mode for the file or folder that info describes.
func (a Attrs) modeFor(info *Info) uint16 {
	switch {
	case a.Inherit:
		return info.Perm() &^ (0o700 &^ a.Mode) // drop the owner's bits that were added only for writing it
	case info.IsFolder():
		// Keep an inherited setgid bit: a shared folder passes on its group through it.
		return a.Mode&0o3777 | info.Perm()&unix.S_ISGID
	case a.Mode == info.Perm():
		return a.Mode
	}
	return a.Mode & fileBits
}

// Applied reports whether Apply would change nothing.
func (i *Info) Applied(attrs Attrs) bool {
	return i.SameTime(attrs.Meta) && i.Perm() == attrs.modeFor(i)
}

// Apply sets the mode and the modification time, where they differ.
func (f File) Apply(attrs Attrs) error {
	info, err := f.Stat()
	if err != nil {
		return err
	}
	var timeErr, modeErr error
	if !info.SameTime(attrs.Meta) {
		timeErr = f.setTime(attrs.Meta)
	}
	if mode := attrs.modeFor(&info); mode != info.Perm() {
		modeErr = f.chmod(mode)
	}
	return applied(timeErr, modeErr)
}

// applyNew is Apply for a new file. It skips the stat, since both values need setting.
func (f File) applyNew(attrs Attrs) error {
	if attrs.Inherit {
		return f.Apply(attrs)
	}
	return applied(f.setTime(attrs.Meta), f.chmod(attrs.Mode&fileBits))
}

// applied turns "not permitted" and "not supported" into ErrNoMeta. Any other error wins.
func applied(timeErr, modeErr error) error {
	for _, err := range []error{timeErr, modeErr} {
		if err != nil && !errors.Is(err, unix.EPERM) && !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	if cmp.Or(timeErr, modeErr) != nil {
		return ErrNoMeta
	}
	return nil
}

func (f File) chmod(mode uint16) error {
	return f.call("chmod", func() error { return unix.Fchmod(int(f), uint32(mode)) })
}

func (f File) setTime(meta wire.Meta) error {
	return f.call("utimes", func() error {
		times := timesOf(meta)
		// futimens is utimensat with a null path, which x/sys cannot express.
		if _, _, errno := unix.Syscall6(unix.SYS_UTIMENSAT, uintptr(f), 0, uintptr(unsafe.Pointer(&times[0])), 0, 0, 0); errno != 0 {
			return errno
		}
		return nil
	})
}

func timesOf(meta wire.Meta) []unix.Timespec {
	return []unix.Timespec{{Nsec: unix.UTIME_OMIT}, {Sec: meta.Seconds, Nsec: int64(meta.Nanos)}}
}

// Unlock gives the owner full rights to a read-only folder, so that it can be filled. If that
// is refused, the writes that follow report it.
func (d Dir) Unlock(info *Info) {
	if info.Mode&0o700 == 0o700 {
		return
	}
	mode := uint32(info.Perm() | 0o700)
	// Without search permission even "." cannot be looked up, so fall back to /proc.
	if d.call("chmod", func() error { return unix.Fchmodat(int(d), ".", mode, 0) }) != nil {
		_ = d.call("chmod", func() error { return unix.Chmod(File(d).procPath(), mode) })
	}
}
