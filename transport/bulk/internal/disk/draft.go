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

// A Draft is a file on its way in, which does not yet have its name.
type Draft interface {
	// Write stores the extents, which are in rising order, perhaps all at once.
	// After a failure the draft can only be abandoned. One may show in a later call.
	Write(extents ...Extent) error
	// Seal sets the size, mode and time, and returns the file, to be flushed.
	// With ErrNoMeta the file is still good.
	Seal(attrs Attrs) (File, error)
	// Publish gives the sealed and flushed file its name, unless closing it
	// fails. It describes the file as it then is, or returns nil if it cannot.
	Publish(dir Dir, names *Flusher) (*Info, error)
	// Abandon gives up on an unpublished draft. With keep, what a rerun can
	// resume from stays.
	Abandon(dir Dir, keep bool)
	// Close releases the draft, whatever has become of it.
	Close()
}

// An Extent is data that brings a file to a mark.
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
	// The umask is passed over by O_TMPFILE on some file systems before Linux 6.0.
	if procMounted() && !attrs.Inherit {
		if file, err := d.open(".", unix.O_TMPFILE|unix.O_WRONLY, attrs.draftMode()); err == nil {
			return &small{file: file, name: name}, nil
		}
	}
	return d.newNamedSmall(name, attrs.draftMode())
}

// closed describes a draft that has been closed, and checks that it is still whole.
func (d Dir) closed(name string, size int64) (Info, error) {
	info, err := d.Stat(name)
	if err == nil && info.Size != size {
		err = fmt.Errorf("the file system kept %d of its %d bytes: %w", info.Size, size, unix.EIO)
	}
	return info, err
}

var procMounted = sync.OnceValue(func() bool { return unix.Access("/proc/self/fd", unix.X_OK) == nil })

// A small draft is not worth resuming, and belongs to one transfer alone. Where
// it can, it lies in no folder, so that a crash leaves nothing behind.
type small struct {
	file      File
	name      string
	temporary string // its name meanwhile, if it needs one
	size      int64
}

var hostName = sync.OnceValue(func() string {
	name, _ := os.Hostname() // without it, only the locks keep hosts apart
	return name
})

// newNamedSmall takes the first of a series of temporary names that no running
// transfer has locked, so a rerun clears what a crash left. Each host has its
// own series, since not every file system carries locks between hosts.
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
		// Until it is locked, another transfer may take it for a leftover.
		held := false
		if !passing(file.tryLock()) {
			held, err = d.holds(temporary, file)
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
		if held, _ := d.holds(name, file); held {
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
		if _, err = dir.closed(s.temporary, s.size); err == nil {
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
