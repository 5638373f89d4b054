package disk

import (
	"context"
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
)

// Remains is what an earlier transfer left of a file.
type Remains struct {
	Checkpoint
	Stamp   uint64 // of the source that it came from
	Damaged bool   // some or all of it had to be given up
}

// Recover takes over what an earlier transfer left of name. It asks wanted
// whether data from a source with that stamp is of use, and removes it if not.
func (d Dir) Recover(ctx context.Context, name string, owner Owner, wanted func(stamp uint64) bool) (Remains, error) {
	c, err := d.claim(ctx, name, owner, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return Remains{}, nil
	} else if err != nil {
		return Remains{}, err
	}
	defer c.journal.Close()
	h, err := readHeader(c.journal)
	if err != nil || !wanted(h.stamp) {
		d.discard(name)
		return Remains{Damaged: err != nil}, nil
	}
	part, err := d.openOwn(workName(name, "part"), unix.O_RDONLY)
	if err != nil {
		d.discard(name)
		return Remains{}, nil //nolint:nilerr // with no data there is nothing to resume
	}
	defer part.Close()
	recorded := readCheckpoints(c.journal)
	sound := part.sound(ctx, recorded, h.boot == bootID())
	if ctx.Err() != nil {
		return Remains{}, context.Cause(ctx)
	}
	remains := Remains{Stamp: h.stamp, Damaged: len(sound) < max(len(recorded), 1)}
	if len(sound) == 0 || sound[len(sound)-1].Offset == 0 {
		d.discard(name)
		return remains, nil
	}
	remains.Checkpoint = sound[len(sound)-1]
	if err := unix.Ftruncate(int(c.journal), int64(1+len(sound))*recordSize); err != nil {
		return Remains{}, err
	}
	h.owner = owner
	return remains, c.journal.write(h.encode(), 0)
}

// sound returns the checkpoints that the partial file bears out. What a killed
// process wrote is safe in the kernel, so the file is read only after a reboot,
// or if something else has touched it.
func (f File) sound(ctx context.Context, checkpoints []Checkpoint, sameBoot bool) []Checkpoint {
	info, err := f.Stat()
	if err != nil || len(checkpoints) == 0 {
		return nil
	}
	if last := checkpoints[len(checkpoints)-1]; sameBoot && last.Offset <= info.Size && info.Ctim.Nano() <= last.changed {
		return checkpoints
	}
	var sum digest.Sum
	var offset int64
	for i, next := range checkpoints {
		if next.Offset > info.Size || f.Digest(ctx, &sum, offset, next.Offset) != nil || sum != next.Sum {
			return checkpoints[:i]
		}
		offset = next.Offset
	}
	return checkpoints
}
