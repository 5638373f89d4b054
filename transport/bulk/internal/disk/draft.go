package disk

import (
	"context"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A Draft is a file on its way in, which does not yet have its name.
type Draft interface {
	// Write stores the first length bytes of the buffer, which bring the file to
	// the checkpoint, and releases the buffer. A failure may show in a later call.
	Write(buffer *Buffer, length int, reached Checkpoint) error
	// Seal sets the size, mode and time, and returns the file, to be flushed.
	// With ErrNoMeta the file is still good.
	Seal(meta wire.Meta) (File, error)
	// Publish gives the sealed and flushed file its name.
	Publish(dir Dir) error
	// Discard removes what has arrived, instead of keeping it for a rerun.
	Discard(dir Dir)
	// Close releases the draft, whatever has become of it.
	Close()
}

// NewDraft starts a file, or continues it from a checkpoint that Recover gave.
func (d Dir) NewDraft(ctx context.Context, name string, meta wire.Meta, owner Owner, from Checkpoint) (Draft, error) {
	if meta.Size <= wire.MaxData && from.Offset == 0 && procMounted() {
		if file, err := d.Open(".", unix.O_TMPFILE|unix.O_WRONLY); err == nil {
			return &unnamed{file: file, name: name}, nil
		}
	}
	return d.newPartial(ctx, name, meta, owner, from)
}

var procMounted = sync.OnceValue(func() bool { return unix.Access("/proc/self/fd", unix.X_OK) == nil })

func (f File) procPath() string { return "/proc/self/fd/" + strconv.Itoa(int(f)) }

// An unnamed draft is too small to be worth resuming. It is in no folder, so
// it needs no lock and a crash leaves nothing behind.
type unnamed struct {
	file File
	name string
	size int64
}

func (u *unnamed) Write(buffer *Buffer, length int, reached Checkpoint) error {
	defer buffer.Release()
	u.size = reached.Offset
	return u.file.write(buffer[:length], reached.Offset-int64(length))
}

func (u *unnamed) Seal(meta wire.Meta) (File, error) {
	if u.size != meta.Size {
		if err := unix.Ftruncate(int(u.file), meta.Size); err != nil {
			return -1, err
		}
	}
	return u.file, u.file.Apply(meta)
}

func (u *unnamed) Publish(dir Dir) error {
	return dir.replace(u.name, func(name string) error {
		return unix.Linkat(unix.AT_FDCWD, u.file.procPath(), int(dir), name, unix.AT_SYMLINK_FOLLOW)
	})
}

func (u *unnamed) Discard(Dir) {}

func (u *unnamed) Close() { u.file.Close() }

// Symlink makes name a symbolic link, replacing a file or link of that name.
func (d Dir) Symlink(name, target string, meta wire.Meta) error {
	err := d.replace(name, func(name string) error { return unix.Symlinkat(target, int(d), name) })
	if err == nil {
		// Not every file system keeps a link's time.
		_ = unix.UtimesNanoAt(int(d), name, timesOf(meta), unix.AT_SYMLINK_NOFOLLOW)
	}
	return err
}
