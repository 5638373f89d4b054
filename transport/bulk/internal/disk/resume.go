package disk

import (
	"context"
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// Remains is what an earlier transfer left of a file.
type Remains struct {
	Marks   []wire.Mark // where it can resume, in rising order; may be empty
	Stamp   uint64      // of the source that it came from
	Damaged bool        // some or all of it had to be given up
}

// Recover takes over what an earlier transfer left of name. It asks wanted
// whether data from a source with that stamp is of use, and removes it if not.
// All that it returns is on disk. After an error, nothing has been removed.
func (d Dir) Recover(ctx context.Context, name string, owner Owner, wanted func(stamp uint64) bool) (Remains, error) {
	c, err := d.claim(ctx, name, owner, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return Remains{}, nil
	} else if err != nil {
		return Remains{}, err
	}
	defer c.journal.Close()
	j, err := readJournal(c.journal)
	if errors.Is(err, errDamaged) || err == nil && !wanted(j.stamp) {
		d.discard(name)
		return Remains{Damaged: err != nil}, nil
	} else if err != nil {
		return Remains{}, err
	}
	part, err := d.openOwn(workName(name, "part"), unix.O_RDONLY)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) || errors.Is(err, unix.ELOOP) || errors.Is(err, errForeign) {
		d.discard(name)
		return Remains{}, nil
	} else if err != nil {
		return Remains{}, err
	}
	defer part.Close()
	verified, err := part.verified(ctx, j)
	if err != nil {
		return Remains{}, err
	}
	remains := Remains{Stamp: j.stamp, Damaged: len(verified) < max(len(j.checkpoints), 1)}
	if j.version == 1 {
		remains.Stamp = wire.Unsure(j.stamp) // a version 1 sender never checked that its stamps were reliable
	}
	for _, c := range verified {
		if c.Offset > 0 {
			remains.Marks = append(remains.Marks, c.Mark)
		}
	}
	if len(remains.Marks) == 0 {
		d.discard(name)
		return remains, nil
	}
	j.owner = owner
	return remains, c.journal.write(j.header.encode(), 0)
}

// verified returns the checkpoints that match the partial file. Data that a flush confirmed is
// not read again, unless the host has rebooted, something else has touched the file, or it is
// on FUSE. The rest is read from the disk, bypassing the cache.
func (f File) verified(ctx context.Context, j journal) ([]checkpoint, error) {
	info, err := f.Stat()
	if err != nil || len(j.checkpoints) == 0 {
		return nil, err
	}
	var reached wire.Mark
	last := j.checkpoints[len(j.checkpoints)-1]
	if j.boot == bootID() && last.Offset <= info.Size && info.Ctim.Nano() <= last.changed && f.fsKind() != fuse {
		reached = j.flushed.Mark
	}
	// The first fsync may report an earlier run's error. The digests below reveal any damage
	// from that.
	if f.sync() != nil {
		if err := f.sync(); err != nil {
			return nil, err
		}
	}
	if err := f.dropCache(); err != nil {
		return nil, err
	}
	for i, next := range j.checkpoints {
		if next.Offset < reached.Offset {
			continue
		}
		err := f.Digest(ctx, &reached.Sum, reached.Offset, min(next.Offset, info.Size))
		if err != nil && !dataLost(err) {
			return nil, err
		}
		if reached.Offset = next.Offset; err != nil || next.Offset > info.Size || reached != next.Mark {
			return j.checkpoints[:i], nil
		}
	}
	return j.checkpoints, nil
}
