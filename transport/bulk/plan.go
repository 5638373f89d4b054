package bulk

import (
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A target is an entry, with where it goes and the verdict on it.
type target struct {
	*wire.Entry
	in      *trail
	folder  *disk.Folder
	name    string // in folder
	verdict wire.Verdict
	stored  wire.Meta // the file that was compared
	leaving *level    // for a Leave
}

// A level is a folder that the list is inside.
type level struct {
	folder  *disk.Folder
	in      *trail
	meta    wire.Meta
	keep    bool  // its mode and time are not the transfer's to set
	fresh   bool  // it was not there before, so it holds nothing to look at
	refused bool  // and so is all that is in it
	denied  error // why nothing can be written in it
}

// A planner answers each entry by looking at what the destination holds.
type planner struct {
	*receiver
	cursor disk.Cursor
	levels []*level
}

func (p *planner) run() error {
	defer p.cursor.Close()
	for {
		entry, ok, err := take(p.session, p.entries)
		if err != nil {
			return err
		}
		if !ok {
			return nil
		}
		t, err := p.plan(entry)
		if err != nil {
			return err
		}
		p.targets <- t
		if err := p.out.Put(&t.verdict); err != nil {
			return err
		}
	}
}

func (p *planner) begin(first *wire.Entry) error {
	top := &level{}
	if p.options.Output == nil {
		if err := p.dest.resolve(first, p.options.DryRun); err != nil {
			return cannot("write to", p.dest.path, err)
		}
		top.folder, top.fresh = p.dest.top, p.dest.absent
		if !top.fresh {
			top.denied = p.dest.dir.Writable()
		}
	}
	p.levels = append(p.levels, top)
	return nil
}

// check refuses an entry that an honest sender would not have listed.
func (p *planner) check(entry *wire.Entry) error {
	atTop := len(p.levels) <= 1
	tree := entry.Kind == wire.Folder || entry.Kind == wire.Contents
	switch {
	case entry.Kind == wire.Leave && atTop:
		return wire.Violation("leaving the destination")
	case entry.Kind == wire.Leave:
	case !p.options.Recursive && (tree || entry.Kind == wire.Link):
		return wire.Violation("a folder or link that was not asked for")
	case tree && len(p.levels) > wire.MaxDepth:
		return wire.Violation("folders more than %d deep", wire.MaxDepth)
	case !atTop && entry.Name == "":
		return wire.Violation("an entry without a name")
	case atTop && !p.dest.expects(entry):
		return wire.Violation("%q was not asked for", entry.Name)
	case len(p.levels) == 1 && (p.dest.rename != "" || p.dest.copyOf != "" || entry.Kind == wire.Stream):
		return wire.Violation("several sources for one name")
	case len(p.levels) > 0 && p.exclude.match(p.levels[len(p.levels)-1].in, entry.Name, tree):
		return wire.Violation("%q was excluded", entry.Name)
	}
	return nil
}

func (p *planner) plan(entry *wire.Entry) (*target, error) {
	if err := p.check(entry); err != nil {
		return nil, err
	}
	if p.levels == nil {
		if err := p.begin(entry); err != nil {
			return nil, err
		}
	}
	here := p.levels[len(p.levels)-1]
	t := &target{Entry: entry, in: here.in, folder: here.folder, name: entry.Name}
	if p.dest.rename != "" {
		t.name = p.dest.rename
	}
	var err error
	switch entry.Kind {
	case wire.Leave:
		t.leaving, p.levels = here, p.levels[:len(p.levels)-1]
	case wire.Folder, wire.Contents:
		inner := &level{in: here.in.into(entry.Name), meta: entry.Meta, refused: here.refused}
		if !here.refused {
			err = p.planFolder(t, here, inner)
			inner.refused = err != nil
		}
		p.levels = append(p.levels, inner)
	default:
		if !here.refused {
			err = p.planFile(t, here)
		}
	}
	if err != nil || here.refused {
		t.verdict = wire.Verdict{Action: wire.Refuse}
	}
	if err != nil {
		err = p.failed(t, err)
	}
	return t, err
}

var (
	errReserved = errors.New("the name is reserved for a transfer's working files")
	errNoOutput = errors.New("only files can go to standard output")
)

// look describes what has t's name now. exists is false if nothing does.
func (p *planner) look(t *target, here *level) (dir disk.Dir, info disk.Info, exists bool, err error) {
	if disk.Reserved(t.name) {
		return dir, info, false, errReserved
	}
	if here.fresh && p.options.DryRun {
		return dir, info, false, nil
	}
	if dir, err = p.cursor.Open(here.folder); err != nil || here.fresh {
		return dir, info, false, err
	}
	if info, err = dir.Stat(t.name); errors.Is(err, fs.ErrNotExist) {
		return dir, info, false, nil
	}
	return dir, info, err == nil, err
}

func (p *planner) planFolder(t *target, here, inner *level) error {
	switch {
	case p.options.Output != nil:
		return errNoOutput
	case t.Stamp == p.dest.identity && len(p.levels) > 1:
		p.note(t.in.path(t.Name), "left out: it is the destination itself")
		return errLeftOut
	case len(p.levels) == 1 && (t.Kind == wire.Contents || p.dest.copyOf != ""):
		inner.folder, inner.fresh, inner.denied, inner.keep = here.folder, here.fresh, here.denied, p.dest.copyOf == ""
		if !p.dest.made {
			t.verdict.Action = wire.Have
		}
	default:
		if err := p.makeFolder(t, here, inner); err != nil {
			return err
		}
	}
	if inner.fresh || inner.keep {
		return nil
	}
	dir, err := p.cursor.Open(inner.folder)
	if inner.denied = nil; err == nil && !p.options.DryRun {
		dir.Unlock()
		inner.denied = dir.Writable()
	}
	return err
}

func (p *planner) makeFolder(t *target, here, inner *level) error {
	dir, info, exists, err := p.look(t, here)
	switch {
	case err != nil:
		return err
	case exists && !info.IsFolder():
		return errors.New("a file or link has the folder's name")
	case exists:
		t.verdict.Action = wire.Have
	case p.options.DryRun:
		inner.fresh = true
		return here.denied
	default:
		if err = dir.Mkdir(t.name, t.Mode); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
		inner.fresh = err == nil
	}
	inner.folder = here.folder.Child(t.name)
	return nil
}

func (p *planner) planFile(t *target, here *level) error {
	if p.options.Output != nil {
		if t.Kind == wire.Link {
			return errNoOutput
		}
		return nil
	}
	dir, info, exists, err := p.look(t, here)
	switch {
	case err != nil || here.fresh:
		return err
	case info.IsFolder():
		return errors.New("a folder has that name")
	case exists && !info.IsFile() && !info.IsLink():
		return errors.New("a device, socket or pipe has that name")
	case t.Kind == wire.Link && info.IsLink():
		if target, _ := dir.Readlink(t.name); target == t.Target {
			t.verdict.Action = wire.Have
			return nil
		}
	case t.Kind == wire.File:
		defer p.working(t.Size)()
		// A key that cannot read gets a digest only of a file that it seems to hold.
		alike := info.IsFile() && info.Size == t.Size && (p.dest.readable || info.SameTime(t.Meta))
		if resumed, err := p.resume(t, dir, alike); err != nil || resumed {
			return err
		}
		if alike && p.compare(t, dir, &info) {
			return nil
		}
	}
	return here.denied
}

// resume offers what an earlier run left. Data from another version of the
// source may still be a prefix of this one, which the sender can check.
func (p *planner) resume(t *target, dir disk.Dir, alike bool) (bool, error) {
	if p.options.DryRun {
		return false, nil
	}
	remains, err := dir.Recover(p.ctx, t.name, p.owner, func(stamp uint64) bool {
		return stamp == t.Stamp || !alike && p.dest.readable && t.Size > wire.MaxData
	})
	if remains.Damaged {
		p.note(t.in.path(t.Name), "its journal or partial file was damaged; the damaged part is sent again")
	}
	t.verdict = wire.Verdict{Action: wire.Send, Offset: remains.Offset, Sum: remains.Sum}
	if remains.Offset > 0 && remains.Stamp != t.Stamp {
		t.verdict.Action = wire.Check
	}
	return remains.Offset > 0, err
}

// compare offers the digest of a file of the right size. Size and time alone
// do not show that two files are the same.
func (p *planner) compare(t *target, dir disk.Dir, info *disk.Info) bool {
	t.stored = info.Meta()
	if p.dest.ledger != nil && p.dest.ledger.Has(t.Stamp, info) {
		t.verdict.Action = wire.Have
		return true
	}
	if t.Size > wire.MaxData && p.out.Flush() != nil {
		return false
	}
	if len(p.targets) == 0 {
		defer p.waited(time.Now())
	}
	file, err := dir.Open(t.name, os.O_RDONLY)
	if err != nil {
		return false
	}
	defer file.Close()
	var sum digest.Sum
	if unchanged(file, t.stored) != nil || file.Digest(p.ctx, &sum, 0, t.Size) != nil || unchanged(file, t.stored) != nil {
		return false
	}
	t.verdict = wire.Verdict{Action: wire.Compare, Sum: sum}
	return true
}
