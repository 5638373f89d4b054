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
	Marks   []wire.Mark // rising places at which it can resume, if there are any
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
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) || errors.Is(err, unix.ELOOP) || errors.Is(err, errPlanted) {
		d.discard(name)
		return Remains{}, nil
	} else if err != nil {
		return Remains{}, err
	}
	defer part.Close()
	sound, err := part.sound(ctx, j)
	if err != nil {
		return Remains{}, err
	}
	remains := Remains{Stamp: j.stamp, Damaged: len(sound) < max(len(j.checkpoints), 1)}
	if j.version == 1 {
		remains.Stamp = wire.Unsure(j.stamp) // its sender vouched for every stamp
	}
	for _, c := range sound {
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

// sound returns the checkpoints that the disk bears out. What a flush confirmed
// is not read again, unless the host has rebooted or something else has touched
// the file. The rest is read from the disk, not from the cache.
func (f File) sound(ctx context.Context, j journal) ([]checkpoint, error) {
	info, err := f.Stat()
	if err != nil || len(j.checkpoints) == 0 {
		return nil, err
	}
	var reached wire.Mark
	last := j.checkpoints[len(j.checkpoints)-1]
	if j.boot == bootID() && last.Offset <= info.Size && info.Ctim.Nano() <= last.changed && f.system() != userSpace {
		reached = j.flushed.Mark
	}
	// The first flush may report an old error, whose harm the reading will show.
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
		if err != nil && !lost(err) {
			return nil, err
		}
		if reached.Offset = next.Offset; err != nil || next.Offset > info.Size || reached != next.Mark {
			return j.checkpoints[:i], nil
		}
	}
	return j.checkpoints, nil
}
