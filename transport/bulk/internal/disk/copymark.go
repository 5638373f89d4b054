package disk

import (
	"errors"

	"golang.org/x/sys/unix"
)

// Copying the folder a to a new name b makes b the copy, but copying it to an
// existing b makes b/a. Marking b as the copy of a keeps a rerun of the same
// command from starting over one level down.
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
	if unix.Fsetxattr(int(folder), copyAttribute, []byte(source), 0) != nil {
		mark, err := Dir(folder).Open(workName(source, "copy"), unix.O_WRONLY|unix.O_CREAT)
		if err != nil {
			return err
		}
		mark.Close()
	}
	err = unix.Renameat2(int(d), temporary, int(d), name, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) {
		err = d.rename(temporary, name)
	}
	if err != nil {
		_ = unix.Unlinkat(int(d), temporary, unix.AT_REMOVEDIR)
	}
	return err
}

// IsCopyOf reports whether MkdirCopy made the folder for source.
func (d Dir) IsCopyOf(source string) bool {
	if _, err := d.Stat(workName(source, "copy")); err == nil {
		return true
	}
	folder, err := d.Open(".", unix.O_RDONLY)
	if err != nil {
		return false
	}
	defer folder.Close()
	var value [unix.NAME_MAX]byte
	n, err := unix.Fgetxattr(int(folder), copyAttribute, value[:])
	return err == nil && string(value[:n]) == source
}

// FinishCopy removes the file that stands in for the mark where there are no
// extended attributes.
func (d Dir) FinishCopy(source string) { d.remove(workName(source, "copy")) }
