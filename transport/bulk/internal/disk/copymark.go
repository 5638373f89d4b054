package disk

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// Copying the folder a to a new name b makes b the copy, but copying it to an
// existing b makes b/a. Marking b as the copy of a keeps a rerun of the same
// command from starting over one level down. Where there are no extended
// attributes, a working file in b is the mark until the copy is complete.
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
	// Another transfer may share the temporary folder, and need it until name exists.
	if _, absent := d.Stat(name); err != nil && absent == nil {
		if held, _ := d.holds(temporary, folder); held {
			Dir(folder).Unmark(source)
			_ = d.Rmdir(temporary)
		}
	}
	return err
}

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
		// A complete copy has lost its mark, but has been given its source's time.
		info, err := folder.Stat()
		return err == nil && info.SameTime(meta) && info.Ctim != info.Mtim, err
	}
	return err == nil && string(value[:n]) == source, err
}

// Unmark removes the working file that marks a copy, and reports whether there was one.
func (d Dir) Unmark(source string) bool { return d.Unlink(workName(source, "copy")) == nil }
