package disk

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// ErrDisplaced means that a newer transfer has taken over the partial file.
var ErrDisplaced = errors.New("a newer transfer is writing the same file")

var errForeign = errors.New("is in the way, and is not this user's working file")

const lockTimeout = 2 * time.Minute

// A claim is one transfer's right to write a partial file. The journal's header names the
// owner. The journal is locked only around each write, never while waiting for the network. So
// a rerun can take over at once from a session whose client has died, in this process or
// another; that session then sees the new owner and stops.
type claim struct {
	journal File
	owner   Owner
}

// openOwn opens a working file, unless another user may have put it there: it must be a
// regular file with one link, and ours. The owner is checked only on local file systems, since
// network ones may remap user IDs.
func (d Dir) openOwn(name string, flags int) (File, error) {
	file, err := d.Open(name, flags)
	if err != nil {
		return -1, err
	}
	info, err := file.Stat()
	if err == nil && (!info.IsFile() || info.Nlink > 1 || int(info.Uid) != os.Geteuid() && file.fsKind().local()) {
		err = fmt.Errorf("%s %w", name, errForeign)
	}
	if err != nil {
		file.Close()
		return -1, err
	}
	return file, nil
}

// claim opens and locks name's journal, unless a newer transfer has it.
func (d Dir) claim(ctx context.Context, name string, owner Owner, flags int) (claim, error) {
	for {
		journal, err := d.openOwn(workName(name, "journal"), unix.O_RDWR|flags)
		if err != nil {
			return claim{}, err
		}
		c := claim{journal, owner}
		if err = c.lock(ctx); err == nil {
			var h header
			if h, err = readHeader(journal); errors.Is(err, errDamaged) || err == nil && !owner.yieldsTo(h.owner) {
				return c, nil
			}
			err = cmp.Or(err, ErrDisplaced)
		}
		journal.Close()
		if !errors.Is(err, fs.ErrNotExist) {
			return claim{}, err
		}
	}
}

// lock waits for the journal's flock. It returns fs.ErrNotExist if the journal has been
// removed meanwhile.
func (c claim) lock(ctx context.Context) error {
	// Polling, unlike a blocking flock, can be interrupted.
	for start := time.Now(); transient(c.journal.tryLock()); {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if time.Since(start) > lockTimeout {
			return errors.New("another transfer has locked the file and is not moving")
		}
		time.Sleep(time.Millisecond)
	}
	info, err := c.journal.Stat()
	if err == nil && info.Nlink == 0 {
		return fs.ErrNotExist
	}
	return err
}

func (c claim) unlock() { c.journal.unlock() }

// relock locks the journal, or returns ErrDisplaced if it now has another owner.
func (c claim) relock(ctx context.Context) error {
	err := c.lock(ctx)
	if err == nil {
		if h, damage := readHeader(c.journal); damage != nil {
			err = damage
		} else if h.owner != c.owner {
			err = ErrDisplaced
		}
	}
	if err != nil {
		c.unlock()
	}
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w, or its journal was removed", ErrDisplaced)
	}
	return err
}

// discard removes name's working files. The journal must be locked.
func (d Dir) discard(name string) {
	d.remove(workName(name, "part"))
	d.remove(workName(name, "journal"))
}
