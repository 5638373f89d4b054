package disk

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A Draft is a file that is being received, and does not yet have its final name.
type Draft interface {
	// Write stores the extents, which are in rising order, perhaps concurrently. An error may
	// be reported only by a later call. After one, the draft can only be abandoned.
	Write(extents ...Extent) error
	// Seal sets the size, mode and time, and returns the file for the caller to flush. With
	// ErrNoMeta the file is still good.
	Seal(attrs Attrs) (File, error)
	// Publish gives the sealed and flushed file its name, unless closing it reports an error.
	// It returns the published file's Info, or nil if that is not known.
	Publish(dir Dir, names *Flusher) (*Info, error)
	// Abandon gives up on an unpublished draft. With keep, its partial file and journal stay
	// for a rerun to resume from.
	Abandon(dir Dir, keep bool)
	// Close releases the draft, whatever has become of it.
	Close()
}

// An Extent is a run of a file's data. Reached is the mark at its end.
type Extent struct {
	Data    []byte
	Reached wire.Mark
}

func (e Extent) writeTo(file File) error {
	return file.write(e.Data, e.Reached.Offset-int64(len(e.Data)))
}

// NewDraft starts a file, or continues it from a mark that Recover gave.
func (d Dir) NewDraft(ctx context.Context, name string, attrs Attrs, owner Owner, from wire.Mark) (Draft, error) {
	if attrs.Size > wire.MaxData || from.Offset > 0 {
		return d.newPartial(ctx, name, attrs, owner, from)
	}
	// Before Linux 6.0, O_TMPFILE ignores the umask on some file systems.
	if procMounted() && !attrs.Inherit {
		if file, err := d.open(".", unix.O_TMPFILE|unix.O_WRONLY, attrs.draftMode()); err == nil {
			return &small{file: file, name: name}, nil
		}
	}
	return d.newNamedSmall(name, attrs.draftMode())
}

// statClosed describes a draft that has been closed, and checks that no data was lost on
// close.
func (d Dir) statClosed(name string, size int64) (Info, error) {
	info, err := d.Stat(name)
	if err == nil && info.Size != size {
		err = fmt.Errorf("the file system kept %d of its %d bytes: %w", info.Size, size, unix.EIO)
	}
	return info, err
}

var procMounted = sync.OnceValue(func() bool { return unix.Access("/proc/self/fd", unix.X_OK) == nil })

// A small draft is too short to be worth resuming, so it has no journal. Where possible it is
// an unnamed O_TMPFILE, so that a crash leaves nothing behind.
type small struct {
	file      File
	name      string
	temporary string // its name until it is published; empty for an O_TMPFILE
	size      int64
}

var hostName = sync.OnceValue(func() string {
	name, _ := os.Hostname() // without it, only the locks keep hosts apart
	return name
})

// newNamedSmall is the fallback where O_TMPFILE cannot be used. It tries a fixed series of
// temporary names, each twice: one that exists but is not locked was left by a crash, and is
// removed for the second try. After the series it tries random names. Each host has its own
// series, since not every file system shares locks between hosts.
func (d Dir) newNamedSmall(name string, mode uint16) (Draft, error) {
	const series = 8
	for try := 0; try < 4*series; try++ {
		temporary := workName(fmt.Sprint(name, "/", hostName(), "/", try/2), "new")
		if try >= 2*series {
			temporary = uniqueName()
		}
		file, err := d.open(temporary, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, mode)
		if errors.Is(err, unix.EEXIST) {
			d.clearUnlocked(temporary)
			continue
		} else if err != nil {
			return nil, err
		}
		// Before we lock it, another transfer may remove it as a leftover. So check
		// afterwards.
		held := false
		if !transient(file.tryLock()) {
			held, err = d.refersTo(temporary, file)
		}
		if held {
			return &small{file: file, name: name, temporary: temporary}, nil
		}
		if file.Close(); err != nil {
			return nil, err
		}
	}
	return nil, errors.New("no temporary name is free")
}

func (d Dir) clearUnlocked(name string) {
	file, err := d.Open(name, unix.O_WRONLY) // NFS locks only what is open for writing
	if errors.Is(err, unix.EACCES) {
		file, err = d.Open(name, unix.O_RDONLY)
	}
	if err != nil {
		return
	}
	defer file.Close()
	if file.tryLock() == nil {
		if held, _ := d.refersTo(name, file); held {
			d.remove(name)
		}
	}
}

func (s *small) Write(extents ...Extent) error {
	for _, e := range extents {
		if err := e.writeTo(s.file); err != nil {
			return err
		}
		s.size = e.Reached.Offset
	}
	return nil
}

func (s *small) Seal(attrs Attrs) (File, error) {
	if s.size != attrs.Size {
		s.size = attrs.Size
		if err := s.file.truncate(s.size); err != nil {
			return -1, err
		}
	}
	return s.file, s.file.applyNew(attrs)
}

func (s *small) Publish(dir Dir, names *Flusher) (*Info, error) {
	err, linked := s.file.closeDup(), s.temporary == ""
	switch {
	case err != nil:
	case linked:
		err = dir.replace(s.name, func(name string) error {
			return dir.call("link", func() error {
				return unix.Linkat(unix.AT_FDCWD, s.file.procPath(), int(dir), name, unix.AT_SYMLINK_FOLLOW)
			})
		})
	default:
		if _, err = dir.statClosed(s.temporary, s.size); err == nil {
			err = dir.rename(s.temporary, s.name)
		}
	}
	if err != nil {
		return nil, err
	}
	s.temporary = ""
	info, err := s.file.Stat()
	if err == nil && linked {
		err = names.add(s.file, &info) // its link count has changed, and must reach the disk too
	}
	return &info, err
}

func (s *small) Abandon(dir Dir, _ bool) {
	if s.temporary != "" {
		dir.remove(s.temporary)
	}
}

func (s *small) Close() { s.file.Close() }
