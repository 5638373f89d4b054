package disk

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
)

// A File is a bare descriptor. An os.File would add several system calls to
// each small file, for a poller that cannot wait on disks.
type File int

// Close closes the file and ignores any error. Use closeDup first where that matters.
func (f File) Close() { _ = f.close() }

// close is never repeated: Linux frees the descriptor even when it fails.
func (f File) close() error {
	if f < 0 {
		return nil
	}
	return Call{Op: "close", On: f}.once(func() error { return unix.Close(int(f)) })
}

func (f File) dup() (File, error) {
	fd := -1
	err := f.call("dup", func() (err error) {
		fd, err = unix.FcntlInt(uintptr(f), unix.F_DUPFD_CLOEXEC, 0)
		return err
	})
	return File(fd), err
}

// closeDup closes a duplicate of the descriptor, to get close's error while the file stays
// open. NFS and FUSE may write the data, or fail to, only on close.
func (f File) closeDup() error {
	for try := 0; ; try++ {
		second, err := f.dup()
		if err != nil {
			return err
		}
		if err = second.close(); !transient(err) || try == retries {
			return err
		}
	}
}

// Stat describes the file.
func (f File) Stat() (info Info, err error) {
	err = f.call("stat", func() error { return unix.Fstat(int(f), &info.Stat_t) })
	return info, err
}

// ReadAt fills data, or returns io.EOF with what there was.
func (f File) ReadAt(data []byte, offset int64) (done int, err error) {
	for done < len(data) {
		var n int
		err := f.call("read", func() (err error) {
			n, err = unix.Pread(int(f), data[done:], offset+int64(done))
			return err
		})
		if err != nil {
			return done, err
		}
		if n == 0 {
			return done, io.EOF
		}
		done += n
	}
	return done, nil
}

func (f File) write(data []byte, offset int64) error {
	for len(data) > 0 {
		var n int
		err := Call{Op: "write", On: f, Offset: offset, Length: int64(len(data))}.run(func() (err error) {
			n, err = unix.Pwrite(int(f), data, offset)
			return err
		})
		if err != nil {
			return err
		}
		if n == 0 {
			return io.ErrShortWrite
		}
		data, offset = data[n:], offset+int64(n)
	}
	return nil
}

func (f File) truncate(size int64) error {
	return f.call("truncate", func() error { return unix.Ftruncate(int(f), size) })
}

func (f File) fcntl(command, argument int) error {
	return Call{Op: "fcntl", On: f}.once(func() error {
		_, err := unix.FcntlInt(uintptr(f), command, argument)
		return err
	})
}

// tryLock returns EWOULDBLOCK if another descriptor holds the file's lock.
func (f File) tryLock() error {
	return Call{Op: "lock", On: f}.once(func() error { return unix.Flock(int(f), unix.LOCK_EX|unix.LOCK_NB) })
}

func (f File) unlock() {
	_ = f.call("unlock", func() error { return unix.Flock(int(f), unix.LOCK_UN) })
}

func (f File) seek(offset int64, whence int) (found int64, err error) {
	err = f.call("seek", func() (err error) {
		found, err = unix.Seek(int(f), offset, whence)
		return err
	})
	return found, err
}

func (f File) procPath() string { return "/proc/self/fd/" + strconv.Itoa(int(f)) }

// Pieces divides the file from offset to end into pieces no longer than most,
// leaving out holes.
func (f File) Pieces(ctx context.Context, offset, end, most int64, visit func(offset, length int64) error) error {
	for dataEnd := offset; offset < end; {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if offset == dataEnd {
			offset, dataEnd = f.extent(offset, end)
			continue
		}
		length := min(most, dataEnd-offset)
		if err := visit(offset, length); err != nil {
			return err
		}
		offset += length
	}
	return nil
}

// Scan reads the file from offset to end, a buffer at a time, leaving out holes. It returns
// io.EOF if the file is shorter.
func (f File) Scan(ctx context.Context, offset, end int64, buffer []byte, visit func(offset int64, data []byte) error) error {
	return f.Pieces(ctx, offset, end, int64(len(buffer)), func(offset, length int64) error {
		if _, err := f.ReadAt(buffer[:length], offset); err != nil {
			return err
		}
		return visit(offset, buffer[:length])
	})
}

// NextData returns the start of the first page from offset on that holds data, or end.
func (f File) NextData(offset, end int64) int64 {
	from, err := f.seek(offset, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) || from >= end {
		return end
	}
	return max(from&^(digest.Page-1), offset)
}

// extent finds the next run of data in [offset, end), widened to whole pages.
func (f File) extent(offset, end int64) (from, to int64) {
	if end-offset <= digest.Page {
		return offset, end
	}
	if from = f.NextData(offset, end); from == end {
		return end, end
	}
	// Where blocks are smaller than a page, the page may begin with a hole. So look for the
	// next hole from its last byte.
	const within = digest.Page - 1
	to, err := f.seek(from+within, unix.SEEK_HOLE)
	if err != nil || to <= from {
		return from, end
	}
	return from, min(end, (to+within)&^within)
}

// Digest adds the file's bytes from offset to end to sum.
func (f File) Digest(ctx context.Context, sum *digest.Sum, offset, end int64) error {
	buffer := readers.Get().(*readBuffer) //nolint:forcetypeassert // the pool holds nothing else
	defer readers.Put(buffer)
	return f.Scan(ctx, offset, end, buffer[:], func(offset int64, data []byte) error {
		sum.Add(offset, data)
		return nil
	})
}

// Checksum returns the SHA-256 of the file's first size bytes, and their digest.
func (f File) Checksum(ctx context.Context, size int64) (sha [sha256.Size]byte, sum digest.Sum, err error) {
	buffer := readers.Get().(*readBuffer) //nolint:forcetypeassert // the pool holds nothing else
	defer readers.Put(buffer)
	hash := sha256.New()
	for offset := int64(0); offset < size; offset += int64(len(buffer)) {
		data := buffer[:min(int64(len(buffer)), size-offset)]
		if _, err := f.ReadAt(data, offset); err != nil || ctx.Err() != nil {
			return sha, sum, cmp.Or(err, context.Cause(ctx))
		}
		sum.Add(offset, data)
		hash.Write(data)
	}
	return [sha256.Size]byte(hash.Sum(nil)), sum, nil
}
