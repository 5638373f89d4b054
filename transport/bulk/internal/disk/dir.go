// Package disk reads and stores files for a transfer. Every call takes an open folder and one
// path component, and follows no symbolic link, so nothing here can reach outside the folder
// that it was given.
//
// A received file is first a Draft. It is written, sealed (given its size, mode and time),
// flushed, and only then published under its name, so a crash never leaves half a file under
// that name. A large Draft is a partial file with a journal of checkpoints, from which a later
// transfer can resume. A ledger lists the files that are finished. All these are working
// files: they lie in the destination, and their names begin with ".byteclock-".
//
// A stamp is a hash of a file's inode number, size and times, which changes when the file
// does. A mark is an offset with the digest of the bytes before it. docs/file-protocol.md
// describes both, and the formats of the working files.
package disk

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A Dir is the descriptor of an open folder.
type Dir int

// DirFlags opens a folder that need not be readable.
const DirFlags = unix.O_PATH | unix.O_DIRECTORY

// Open opens name, unless it is a symbolic link. It never waits for a FIFO.
func (d Dir) Open(name string, flags int) (File, error) { return d.open(name, flags, 0o600) }

func (d Dir) open(name string, flags int, mode uint16) (File, error) {
	op, fd := "open", -1
	if flags&unix.O_TMPFILE == unix.O_TMPFILE {
		op = "tmpfile"
	} else if flags&unix.O_CREAT != 0 {
		op = "create"
	}
	err := d.call(op, func() (err error) {
		fd, err = unix.Openat(int(d), name, flags|unix.O_NOFOLLOW|unix.O_CLOEXEC|unix.O_NONBLOCK|unix.O_NOCTTY, uint32(mode))
		return err
	})
	return File(fd), err
}

// Stat describes name itself, not what it may link to.
func (d Dir) Stat(name string) (info Info, err error) {
	err = d.call("lstat", func() error { return unix.Fstatat(int(d), name, &info.Stat_t, unix.AT_SYMLINK_NOFOLLOW) })
	return info, err
}

// refersTo reports whether name still refers to the open file.
func (d Dir) refersTo(name string, file File) (bool, error) {
	opened, err := file.Stat()
	if err != nil {
		return false, err
	}
	named, err := d.Stat(name)
	if errors.Is(err, unix.ENOENT) {
		return false, nil
	}
	return err == nil && named.Ino == opened.Ino, err
}

// Readlink returns a symbolic link's target.
func (d Dir) Readlink(name string) (target string, err error) {
	err = d.call("readlink", func() error {
		var space [unix.PathMax]byte
		n, err := unix.Readlinkat(int(d), name, space[:])
		target = string(space[:max(n, 0)])
		return err
	})
	return target, err
}

// Writable returns EACCES or EROFS if nothing can be created in the folder, and otherwise nil.
func (d Dir) Writable() error {
	err := d.call("access", func() error { return unix.Faccessat2(int(d), ".", unix.W_OK|unix.X_OK, unix.AT_EACCESS) })
	if errors.Is(err, unix.EACCES) || errors.Is(err, unix.EROFS) {
		return err
	}
	return nil
}

// Mkdir makes a folder. Its owner gets full rights whatever mode says, in order to fill it.
func (d Dir) Mkdir(name string, mode uint16) error {
	return d.call("mkdir", func() error { return unix.Mkdirat(int(d), name, uint32(mode&0o777|0o700)) })
}

// Each calls visit with each name in the folder. It reads them in batches, so a huge folder
// needs little memory.
func (d Dir) Each(visit func(name string) error) error {
	listing, err := d.Open(".", unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer listing.Close()
	buffer := make([]byte, 16<<10)
	for {
		var n int
		err := listing.call("readdir", func() (err error) {
			n, err = unix.ReadDirent(int(listing), buffer)
			return err
		})
		if err != nil || n == 0 {
			return err
		}
		_, _, names := unix.ParseDirent(buffer[:n], -1, nil)
		for _, name := range names {
			if err := visit(name); err != nil {
				return err
			}
		}
	}
}

// Unlink removes anything but a folder.
func (d Dir) Unlink(name string) error {
	return d.call("unlink", func() error { return unix.Unlinkat(int(d), name, 0) })
}

// Rmdir removes an empty folder.
func (d Dir) Rmdir(name string) error {
	return d.call("rmdir", func() error { return unix.Unlinkat(int(d), name, unix.AT_REMOVEDIR) })
}

// remove unlinks a working file. Failure is ignored, since a leftover only wastes space.
func (d Dir) remove(name string) { _ = d.Unlink(name) }

func (d Dir) rename(from, to string) error {
	return d.call("rename", func() error { return unix.Renameat(int(d), from, int(d), to) })
}

// replace calls create with name. If that exists, it calls create with a temporary name and
// renames the result over name, atomically.
func (d Dir) replace(name string, create func(name string) error) error {
	err := create(name)
	if !errors.Is(err, unix.EEXIST) {
		return err
	}
	// The temporary name is derived from name, so that a rerun finds what a crash left. If it
	// exists, it may instead belong to a running transfer, so it is removed only after name
	// has been replaced. That transfer's rename then fails with ENOENT, which it takes as
	// success: its file was simply overwritten by ours.
	usual := workName(name, "new")
	temporary := usual
	if err = create(usual); errors.Is(err, unix.EEXIST) {
		temporary = uniqueName()
		err = create(temporary)
	}
	if err != nil {
		return err
	}
	switch err = d.rename(temporary, name); {
	case temporary == usual && errors.Is(err, unix.ENOENT):
		_, err = d.Stat(name)
	case err != nil:
		d.remove(temporary)
	case temporary != usual:
		d.remove(usual)
	}
	return err
}

// Symlink makes name a symbolic link, replacing a file or link of that name.
func (d Dir) Symlink(name, target string, meta wire.Meta) error {
	err := d.replace(name, func(name string) error {
		return d.call("symlink", func() error { return unix.Symlinkat(target, int(d), name) })
	})
	if err == nil {
		// Not every file system keeps a link's time.
		_ = d.call("lutimes", func() error { return unix.UtimesNanoAt(int(d), name, timesOf(meta), unix.AT_SYMLINK_NOFOLLOW) })
	}
	return err
}

// Confuses reports whether the file system treats the two names as one, as it may if it
// ignores case. File systems' rules differ, so it tests them in a scratch folder.
func (d Dir) Confuses(name, other string) (bool, error) {
	trial := uniqueName()
	if err := d.Mkdir(trial, 0); err != nil {
		return false, err
	}
	defer func() { _ = d.Rmdir(trial) }()
	opened, err := d.Open(trial, DirFlags)
	if err != nil {
		return false, err
	}
	defer opened.Close()
	inside := Dir(opened)
	if err := inside.Mkdir(name, 0); err != nil {
		return false, err
	}
	defer func() { _ = inside.Rmdir(name) }()
	if _, err = inside.Stat(other); errors.Is(err, unix.ENOENT) {
		return false, nil
	}
	return err == nil, err
}
