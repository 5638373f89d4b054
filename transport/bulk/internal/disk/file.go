package disk

import (
	"context"
	"errors"
	"io"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A File is a bare descriptor. An os.File would add several system calls to
// each small file, for a poller that cannot wait on disks.
type File int

// Close closes the file. Write errors are learnt from Sync, before this.
func (f File) Close() { _ = unix.Close(int(f)) }

// Sync returns when the file is on disk.
func (f File) Sync() error { return unix.Fsync(int(f)) }

// Stat describes the file.
func (f File) Stat() (info Info, err error) {
	err = unix.Fstat(int(f), &info.Stat_t)
	return info, err
}

// ReadAt fills data, or returns io.EOF with what there was.
func (f File) ReadAt(data []byte, offset int64) (int, error) {
	for done := 0; ; {
		n, err := unix.Pread(int(f), data[done:], offset+int64(done))
		switch done += max(n, 0); {
		case errors.Is(err, unix.EINTR):
		case err != nil || done == len(data):
			return done, err
		case n == 0:
			return done, io.EOF
		}
	}
}

func (f File) write(data []byte, offset int64) error {
	for len(data) > 0 {
		n, err := unix.Pwrite(int(f), data, offset)
		if err != nil && !errors.Is(err, unix.EINTR) {
			return err
		}
		data, offset = data[max(n, 0):], offset+int64(max(n, 0))
	}
	return nil
}

// Apply sets the mode and the modification time. The set-user-ID and
// set-group-ID bits would lend a peer this end's identity, so files lose them.
func (f File) Apply(meta wire.Meta) error { return f.apply(meta, 0o1777) }

func (f File) apply(meta wire.Meta, allowed uint16) error {
	times := timesOf(meta)
	// futimens is utimensat with a null path, which x/sys cannot express.
	_, _, errno := unix.Syscall6(unix.SYS_UTIMENSAT, uintptr(f), 0, uintptr(unsafe.Pointer(&times[0])), 0, 0, 0)
	err := unix.Fchmod(int(f), uint32(meta.Mode&allowed))
	if errno != 0 {
		err = errno
	}
	if errors.Is(err, unix.EPERM) || errors.Is(err, errors.ErrUnsupported) {
		return ErrNoMeta
	}
	return err
}

// ErrNoMeta means that the file is another user's, or that its file system has
// no modes. The content is none the worse.
var ErrNoMeta = errors.New("its mode or time could not be set")

// Full reports whether err means that no more can be stored.
func Full(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

func timesOf(meta wire.Meta) []unix.Timespec {
	return []unix.Timespec{{Nsec: unix.UTIME_OMIT}, {Sec: meta.Seconds, Nsec: int64(meta.Nanos)}}
}

// Scan reads the file from offset to end, a buffer at a time, leaving out holes.
// It returns io.EOF if the file is shorter.
func (f File) Scan(ctx context.Context, offset, end int64, buffer []byte, visit func(offset int64, data []byte) error) error {
	for dataEnd := offset; offset < end; {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if offset == dataEnd {
			offset, dataEnd = f.extent(offset, end)
			continue
		}
		data := buffer[:min(int64(len(buffer)), dataEnd-offset)]
		if _, err := f.ReadAt(data, offset); err != nil {
			return err
		}
		if err := visit(offset, data); err != nil {
			return err
		}
		offset += int64(len(data))
	}
	return nil
}

// extent finds the next run of data in [offset, end), widened to whole pages.
func (f File) extent(offset, end int64) (from, to int64) {
	if end-offset <= digest.Page {
		return offset, end
	}
	from, err := unix.Seek(int(f), offset, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) || from >= end {
		return end, end
	}
	if err == nil {
		to, err = unix.Seek(int(f), from, unix.SEEK_HOLE)
	}
	if err != nil || from < offset || to <= from {
		return offset, end
	}
	const within = digest.Page - 1
	return from &^ within, min(end, (to+within)&^within)
}

// Digest adds the file's bytes from offset to end to sum.
func (f File) Digest(ctx context.Context, sum *digest.Sum, offset, end int64) error {
	buffer := NewBuffer()
	defer buffer.Release()
	return f.Scan(ctx, offset, end, buffer[:], func(offset int64, data []byte) error {
		sum.Add(offset, data)
		return nil
	})
}
