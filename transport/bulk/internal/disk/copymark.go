package disk

import (
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// Copying folder a to a new name b makes b the copy, but copying it to an existing b makes
// b/a. So a rerun of the same command would start over one level down. To prevent that, b is
// marked as the copy of a, with this extended attribute.
//
// On a file system without extended attributes, the mark is a working file in b until the copy
// is complete. After that it is a special access time on b, so that no extra file stays in the
// copy.
const copyAttribute = "user.byteclock.copy-of"

// MkdirCopy makes a folder, already marked as the copy of source when it appears.
func (d Dir) MkdirCopy(name, source string, mode uint16) error {
	temporary := workName(name, "copy")
	if err := d.Mkdir(temporary, mode); err != nil && !errors.Is(err, unix.EEXIST) {
		return err
	}
	folder, err := d.Open(temporary, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer folder.Close()
	if err := folder.mark(source); err != nil {
		return err
	}
	err = d.call("rename", func() error { return unix.Renameat2(int(d), temporary, int(d), name, unix.RENAME_NOREPLACE) })
	if errors.Is(err, unix.EINVAL) {
		err = d.rename(temporary, name)
	}
	// The rename lost a race. Clean up the temporary folder, but only once name exists: until
	// then a concurrent transfer may be using it.
	if _, absent := d.Stat(name); err != nil && absent == nil {
		if held, _ := d.refersTo(temporary, folder); held {
			Dir(folder).Unmark(source)
			_ = d.Rmdir(temporary)
		}
	}
	return err
}

// mark records that the folder f is the copy of source, and flushes that.
func (f File) mark(source string) error {
	if f.call("setxattr", func() error { return unix.Fsetxattr(int(f), copyAttribute, []byte(source), 0) }) != nil {
		mark, err := Dir(f).Open(workName(source, "copy"), unix.O_WRONLY|unix.O_CREAT)
		if err != nil {
			return err
		}
		mark.Close()
	}
	return f.syncFolder()
}

// IsCopyOf reports whether MkdirCopy made the folder for source, which meta describes.
func (d Dir) IsCopyOf(source string, meta wire.Meta) (bool, error) {
	if _, err := d.Stat(workName(source, "copy")); !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.EACCES) {
		return err == nil, err
	}
	folder, err := d.Open(".", unix.O_RDONLY)
	if errors.Is(err, unix.EACCES) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer folder.Close()
	var value [unix.NAME_MAX]byte
	var n int
	err = folder.call("getxattr", func() (err error) {
		n, err = unix.Fgetxattr(int(folder), copyAttribute, value[:])
		return err
	})
	switch {
	case errors.Is(err, unix.ENODATA), errors.Is(err, unix.ERANGE):
		return false, nil
	case errors.Is(err, errors.ErrUnsupported):
		// If the access time was not kept either, a complete copy can still be recognised by
		// having its source's modification time.
		info, err := folder.Stat()
		return err == nil && (info.Atim.Sec == timeMark(source) || info.SameTime(meta) && info.Ctim != info.Mtim), err
	}
	return err == nil && string(value[:n]) == source, err
}

// timeMark is the access time that marks a copy of source: a hash of the name, as an even
// second in the 2090s, which FAT and NFS can store. Linux does not update an access time that
// lies in the future, unless the mount is strictatime.
func timeMark(source string) int64 {
	const year2090 = 3_786_912_000
	return year2090 + 2*int64(digest.Of(source).Lo>>37)
}

// MarkByTime marks the folder as a complete copy of source. It reports whether the mark
// survives a read of the folder, which may update the access time.
func (d Dir) MarkByTime(source string) bool {
	times := []unix.Timespec{{Sec: timeMark(source)}, {Nsec: unix.UTIME_OMIT}}
	if d.call("utimes", func() error { return unix.UtimesNanoAt(int(d), ".", times, 0) }) != nil {
		return false
	}
	_ = d.Each(func(string) error { return fs.SkipAll }) // only its effect on the time matters
	info, err := File(d).Stat()
	return err == nil && info.Atim.Sec == timeMark(source)
}

// Unmark removes the working file that marks a copy, and reports whether there was one.
func (d Dir) Unmark(source string) bool { return d.Unlink(workName(source, "copy")) == nil }
