// Package disk reads and stores files for a transfer. Everything is named by
// an open folder and one path component, and no call follows a symbolic link,
// so nothing here can reach outside the folder that it was given.
package disk

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
)

// A Dir is the descriptor of an open folder.
type Dir int

// DirFlags opens a folder that need not be readable.
const DirFlags = unix.O_PATH | unix.O_DIRECTORY

// Open opens name, unless it is a symbolic link. It never waits for a FIFO.
func (d Dir) Open(name string, flags int) (File, error) {
	for {
		fd, err := unix.Openat(int(d), name, flags|unix.O_NOFOLLOW|unix.O_CLOEXEC|unix.O_NONBLOCK|unix.O_NOCTTY, 0o600)
		if !errors.Is(err, unix.EINTR) {
			return File(fd), err
		}
	}
}

// Stat describes name itself, not what it may link to.
func (d Dir) Stat(name string) (info Info, err error) {
	err = unix.Fstatat(int(d), name, &info.Stat_t, unix.AT_SYMLINK_NOFOLLOW)
	return info, err
}

// Readlink returns a symbolic link's target.
func (d Dir) Readlink(name string) (string, error) {
	var target [unix.PathMax]byte
	n, err := unix.Readlinkat(int(d), name, target[:])
	return string(target[:max(n, 0)]), err
}

// Writable says why nothing could be created in the folder, if that is so.
func (d Dir) Writable() error {
	err := unix.Faccessat2(int(d), ".", unix.W_OK|unix.X_OK, unix.AT_EACCESS)
	if errors.Is(err, unix.EACCES) || errors.Is(err, unix.EROFS) {
		return err
	}
	return nil
}

// Unlock lets the owner write in a read-only folder. If that is refused, the
// writes that follow report it.
func (d Dir) Unlock() {
	info, err := File(d).Stat()
	if err != nil || info.Mode&0o700 == 0o700 {
		return
	}
	// Without the right to search a folder, not even its "." can be reached.
	if mode := info.Mode&0o7777 | 0o700; unix.Fchmodat(int(d), ".", mode, 0) != nil {
		_ = unix.Chmod(File(d).procPath(), mode)
	}
}

// Mkdir makes a folder that its owner can fill.
func (d Dir) Mkdir(name string, mode uint16) error {
	return unix.Mkdirat(int(d), name, uint32(mode&0o777|0o700))
}

// Each calls visit with the names in the folder, a bounded number at a time.
func (d Dir) Each(visit func(name string) error) error {
	listing, err := d.Open(".", unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer listing.Close()
	buffer := make([]byte, 16<<10)
	for {
		n, err := unix.ReadDirent(int(listing), buffer)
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

func (d Dir) remove(name string) { _ = unix.Unlinkat(int(d), name, 0) }

func (d Dir) rename(from, to string) error { return unix.Renameat(int(d), from, int(d), to) }

// replace calls create with name or, if that exists, with a temporary name that
// then takes its place in one step.
func (d Dir) replace(name string, create func(name string) error) error {
	err := create(name)
	if !errors.Is(err, unix.EEXIST) {
		return err
	}
	// Whatever bears the temporary name is complete, whichever transfer made it.
	temporary := workName(name, "new")
	for range 100 {
		if err = create(temporary); err == nil {
			if err = d.rename(temporary, name); err == nil {
				return nil
			}
		}
		d.remove(temporary)
		if !errors.Is(err, unix.EEXIST) && !errors.Is(err, unix.ENOENT) {
			break
		}
	}
	return err
}

const workPrefix = ".byteclock-"

// workName names a working file for name. Hashing keeps it short however long
// name is, and lets the next run find it.
func workName(name, suffix string) string {
	sum := digest.Of(name)
	return fmt.Sprintf("%s%016x%016x.%s", workPrefix, sum.Hi, sum.Lo, suffix)
}

var workPattern = regexp.MustCompile(`^\.byteclock-[0-9a-f]{32}\.(part|journal|new|done|copy)$`)

// Reserved reports whether name has the form of a transfer's working file. The
// case is ignored, since some file systems ignore it.
func Reserved(name string) bool {
	return len(name) > len(workPrefix) && name[0] == '.' && workPattern.MatchString(strings.ToLower(name))
}

// bootID tells whether the page cache of an earlier run can have survived.
var bootID = sync.OnceValue(func() uint64 {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return uint64(NewOwner())
	}
	return digest.Of(string(id)).Lo
})
