package bulk

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// condemned is what Options.Delete will remove: the names that only the destination has. They
// are collected as each folder's list ends, and deleted only if the whole copy had no errors.
type condemned struct {
	folders []surplus
	count   int
}

type surplus struct {
	*level
	names []string
}

// abandoned is the age from which a working file is deleted with its folder. A younger one may
// be in use.
const abandoned = time.Hour

// obstructed handles an entry whose name is taken by something of another type. With
// Options.Delete the obstacle is deleted at the end, and a second run copies the entry.
func (p *planner) obstructed(t *target, here *level, why string) error {
	if !p.options.Delete || here == p.levels[0] {
		return because(causeConflict, why)
	}
	p.clearing.Lock()
	defer p.clearing.Unlock()
	if !p.admitCondemned(t.name) {
		return errTooMany
	}
	if here.inTheWay = append(here.inTheWay, t.name); p.options.DryRun {
		return nil
	}
	return errLeftOut
}

func (p *planner) admitCondemned(name string) bool {
	p.condemned.count++
	return p.condemned.count <= maxNames && p.memory.reserve(int64(nameCost+len(name)))
}

// condemn notes the names in a folder that its list did not have.
func (p *planner) condemn(here *level) {
	found := surplus{level: here}
	dir, err := p.cursor.Open(here.folder)
	if err == nil {
		err = dir.Each(func(name string) error {
			listed, twins := here.roster.find(name, fold(name))
			if listed || disk.Reserved(name) || p.isAlias(dir, name, twins) {
				return context.Cause(p.ctx)
			}
			if here.roster.full || !p.admitCondemned(name) {
				return errTooMany
			}
			found.names = append(found.names, name)
			return nil
		})
	}
	if err != nil {
		p.problem(cannot("look for what to delete in", here.in.path("."), err))
	} else if len(found.names)+len(here.inTheWay) > 0 {
		p.condemned.folders = append(p.condemned.folders, found)
	}
}

// isAlias reports whether name may be the file system's own spelling of a listed twin.
func (p *planner) isAlias(dir disk.Dir, name string, twins []string) bool {
	if p.options.DryRun {
		info, err := dir.Stat(name)
		for _, twin := range twins {
			if other, missing := dir.Stat(twin); err == nil && missing == nil && other.Meta().Size == info.Meta().Size && other.Ctim == info.Ctim {
				return true
			}
		}
		return false
	}
	twin, _ := confused(dir, name, twins) // in doubt, it stays
	return twin != ""
}

func (c *committer) prune() {
	if !c.faultless() {
		if c.condemned.count > 0 {
			c.note(relative(c.dest.path), "nothing was deleted, since the copy had errors")
		}
		return
	}
	for _, found := range c.condemned.folders {
		if err := c.pruneFolder(found); err != nil {
			_ = c.failedOn(found.in.path("."), err) // the caller looks at the session
		}
	}
	if !c.options.DryRun {
		c.flushNames(nil)
	}
}

func (c *committer) pruneFolder(found surplus) error {
	dir, err := c.cursor.Open(found.folder)
	if err != nil {
		return err
	}
	info, err := disk.File(dir).Stat()
	if err != nil {
		return err
	}
	if !c.options.DryRun && !found.keep {
		dir.Unlock(&info)
	}
	for _, name := range found.names {
		c.remove(dir, spot{info.ID(), name}, found.in, 0)
	}
	for _, name := range found.inTheWay {
		if !c.remove(dir, spot{info.ID(), name}, found.in, 0) {
			c.problem(cannot("write", found.in.path(name), because(causeConflict, "something of another type has that name, and is spared")))
		} else if !c.options.DryRun {
			c.problem(cannot("write", found.in.path(name), because(causeCleared, "something of another type had that name, and is now deleted; run the command again")))
		}
	}
	switch {
	case c.options.DryRun:
		return nil
	case found.keep:
		return dir.Sync(&c.names)
	}
	return dir.Finish(found.attrs, &c.names)
}

// remove deletes what is at a spot in dir, and reports whether it is gone.
func (c *committer) remove(dir disk.Dir, at spot, in *trail, depth int) (gone bool) {
	info, err := dir.Stat(at.name)
	path := in.path(at.name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return true
	case err != nil:
	case c.ctx.Err() != nil || c.excludes(in, at.name, info.IsFolder()):
		return false
	case c.access.Guard.recent().holds(at, info.ID()):
		c.note(path, "not deleted: "+errFixed.Error())
		return false
	case disk.Reserved(at.name):
		return c.options.DryRun || dir.Expire(at.name, abandoned) > 0
	case info.IsFolder():
		path += "/"
		if gone, err = c.empty(dir, at.name, &info, in.into(at.name), depth+1); err == nil && !gone {
			return false
		} else if err == nil && !c.options.DryRun {
			err = dir.Rmdir(at.name)
		}
	case !c.options.DryRun:
		err = dir.Unlink(at.name)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		c.problem(cannot("delete", path, err))
		return false
	}
	if c.gone(path); c.serving() {
		_ = c.out.Put(&wire.Gone{Path: shorten(path)}) // a broken stream ends the session by itself
	}
	return true
}

// empty deletes what a folder holds, and reports whether all of it is gone.
func (c *committer) empty(parent disk.Dir, name string, info *disk.Info, in *trail, depth int) (emptied bool, err error) {
	if depth > wire.MaxDepth {
		return false, fmt.Errorf("it lies more than %d folders deep", wire.MaxDepth)
	}
	opened, err := parent.Open(name, disk.DirFlags)
	if err != nil {
		return false, err
	}
	defer opened.Close()
	dir := disk.Dir(opened)
	if emptied = true; !c.options.DryRun {
		dir.Unlock(info)
	}
	err = dir.Each(func(name string) error {
		emptied = c.remove(dir, spot{info.ID(), name}, in, depth) && emptied
		return nil
	})
	if err == nil && !emptied && !c.options.DryRun {
		if err = dir.Finish(disk.Attrs{Meta: info.Meta()}, &c.names); errors.Is(err, disk.ErrNoMeta) {
			err = nil
		}
	}
	return emptied, err
}
