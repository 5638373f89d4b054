package bulk

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"sync"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A target is an entry, with where it goes and the verdict on it.
type target struct {
	*wire.Entry
	index   int64 // in the list
	in      *trail
	folder  *disk.Folder
	name    string // in folder
	verdict wire.Verdict
	there   *existing // the file that has the name, if one does
	offer   *offer    // the offsets other than 0 at which its data may begin
	leaving *level    // for a Leave
	// planning is closed when the crew has set the verdict. It is nil if the planner did that
	// itself.
	planning chan struct{}
}

// An existing file is one that the destination held when an entry was planned.
type existing struct {
	wire.Meta
	taken bool       // accepted as identical by size and time, and its mode is right too
	kept  *disk.Info // if it needs no change, and will be flushed with the names
}

// A level is a folder that the list is inside.
type level struct {
	folder   *disk.Folder
	id       disk.ID // not set if it is fresh
	in       *trail
	attrs    disk.Attrs
	roster   *roster
	inTheWay []string // names of another type than their sources, to be deleted
	keep     bool     // its mode and time are not the transfer's to set
	fresh    bool     // it was not there before, so it holds nothing to look at
	refused  bool     // it was refused, and so is everything in it
	denied   error    // why nothing can be written in it
}

// A planner answers each entry by looking at what the destination holds.
type planner struct {
	*receiver
	cursor   disk.Cursor
	levels   []*level
	planned  int64 // the index of the entry in hand
	enrolled int   // names in the rosters of levels

	crew     *crew
	ahead    []*target  // planned, or with the crew, and not yet answered
	clearing sync.Mutex // guards what obstructed records
	answered time.Time  // when verdicts were last flushed
}

func (p *planner) run() error {
	defer p.cursor.Close()
	defer p.crew.wait()
	for ; ; p.planned++ {
		for len(p.ahead) > 0 && (len(p.entries) == 0 || len(p.ahead) == 2*crewSize || p.ahead[0].planning == nil) {
			if err := p.answer(); err != nil {
				return err
			}
		}
		entry, ok, err := take(p.session, p.entries)
		if err != nil || !ok {
			return err
		}
		// Only small files are planned concurrently. Large ones send marks, which must keep
		// their order, and folders affect the entries after them.
		alongside := entry.Kind == wire.File && entry.Size <= wire.MaxData && p.crew.wanted()
		for len(p.ahead) > 0 && !alongside {
			if err := p.answer(); err != nil {
				return err
			}
		}
		t, err := p.plan(entry, alongside)
		if err != nil {
			return err
		}
		p.ahead = append(p.ahead, t)
	}
}

// answer gives the verdict on the oldest entry.
func (p *planner) answer() error {
	t := p.ahead[0]
	if p.ahead = slices.Delete(p.ahead, 0, 1); t.planning != nil {
		if len(p.targets) == 0 {
			defer p.waited(time.Now())
		}
		<-t.planning
	}
	if p.ctx.Err() != nil {
		return context.Cause(p.ctx)
	}
	verdict := t.verdict
	if verdict.Action == wire.Spare && !p.modern.Load() {
		verdict.Action = wire.Have
	}
	p.targets <- t
	err := p.out.Put(&verdict)
	if err == nil && time.Since(p.answered) > gatherFor {
		p.answered, err = time.Now(), p.flush()
	}
	return err
}

func (p *planner) begin(first *wire.Entry) error {
	top := &level{roster: newRoster()}
	p.levels = append(p.levels, top)
	if p.options.Output != nil {
		return nil
	}
	if err := p.dest.resolve(first); err != nil {
		return cannot("write to", p.dest.path, err)
	}
	top.folder, top.fresh, top.id = p.dest.top, p.dest.absent, p.dest.info.ID()
	if !top.fresh {
		top.denied = p.dest.dir.Writable()
	}
	if p.dest.renames() && p.modern.Load() {
		return p.out.Put(&wire.Placed{})
	}
	return nil
}

// check refuses an entry that an honest sender would not have listed.
func (p *planner) check(entry *wire.Entry) error {
	atTop := len(p.levels) <= 1
	switch {
	case entry.Kind == wire.Leave && atTop:
		return wire.Violation("leaving the destination")
	case entry.Kind == wire.Leave:
	case !p.trees() && (isTree(entry) || entry.Kind == wire.Link):
		return wire.Violation("a folder or link that was not asked for")
	case isTree(entry) && len(p.levels) > wire.MaxDepth:
		return wire.Violation("folders more than %d deep", wire.MaxDepth)
	case !atTop && entry.Name == "":
		return wire.Violation("an entry without a name")
	case atTop && !p.dest.expects(entry):
		return wire.Violation("%q was not asked for", entry.Name)
	case len(p.levels) == 1 && (p.dest.rename != "" || p.dest.copyOf != "" || entry.Kind == wire.Stream):
		return wire.Violation("several sources for one name")
	}
	return nil
}

func isTree(entry *wire.Entry) bool { return entry.Kind == wire.Folder || entry.Kind == wire.Contents }

func (p *planner) plan(entry *wire.Entry, alongside bool) (*target, error) {
	if err := p.check(entry); err != nil {
		return nil, err
	}
	if p.levels == nil {
		if err := p.begin(entry); err != nil {
			return nil, err
		}
	}
	here := p.levels[len(p.levels)-1]
	t := &target{Entry: entry, index: p.planned, in: here.in, folder: here.folder, name: entry.Name}
	if p.dest.rename != "" {
		t.name = p.dest.rename
	}
	var inner *level
	if isTree(entry) {
		inner = &level{in: here.in.into(entry.Name), roster: here.roster}
		if p.levels = append(p.levels, inner); entry.Kind == wire.Folder {
			inner.roster = newRoster()
		}
	}
	var err error
	switch {
	case entry.Kind == wire.Leave:
		t.leaving = here
		p.leave(here)
	case here.refused:
	case p.excludes(here.in, entry.Name, inner != nil):
		// A server of version 1 is not given every pattern.
		if err = errLeftOut; p.modern.Load() || p.requested.Excludes(here.in.path(entry.Name), inner != nil) {
			return nil, wire.Violation("%q was excluded", entry.Name)
		}
	case p.options.Output != nil:
		if inner != nil || entry.Kind == wire.Link {
			err = errNoOutput
		}
	case inner != nil:
		err = p.planFolder(t, here, inner)
	default:
		err = p.planFile(t, here, alongside)
	}
	if err != nil || here.refused {
		if t.verdict = (wire.Verdict{Action: wire.Refuse}); inner != nil {
			inner.refused = true
		}
	}
	if err != nil {
		err = p.failed(t, err)
	}
	return t, err
}

func (p *planner) leave(here *level) {
	p.levels = p.levels[:len(p.levels)-1]
	if p.options.Delete && !here.fresh && !here.refused {
		p.condemn(here)
	}
	if here.roster != p.levels[len(p.levels)-1].roster {
		p.memory.free(here.roster.cost)
		p.enrolled -= here.roster.size()
	}
	here.roster = nil
}

var (
	errReserved = because(causeDenied, "the name is reserved for a transfer's working files")
	errNoOutput = errors.New("only files can go to standard output")
)

// enter checks t's name and adds it to the folder's roster. It returns the open folder, or -1
// in a dry run where that does not exist.
func (p *planner) enter(t *target, here *level) (disk.Dir, error) {
	if disk.Reserved(t.name) {
		return -1, errReserved
	}
	if err := p.enrol(t.name, here); err != nil || here.fresh && p.options.DryRun {
		return -1, err
	}
	return p.cursor.Open(here.folder)
}

// look describes whatever has t's name in the destination now. exists is false if nothing
// does.
func (p *planner) look(t *target, here *level, dir disk.Dir) (info disk.Info, exists bool, err error) {
	if here.fresh {
		return info, false, nil
	}
	fence, at := p.access.Guard.recent(), spot{here.id, t.name}
	switch info, err = dir.Stat(t.name); {
	case errors.Is(err, fs.ErrNotExist):
		if fence.forbids(at, isTree(t.Entry)) {
			return info, false, errFixed
		}
		return info, false, nil
	case err == nil && !info.IsFolder() && fence.holds(at, info.ID()) && !sameLink(t, dir, &info):
		return info, false, errFixed
	}
	return info, err == nil, err
}

func sameLink(t *target, dir disk.Dir, info *disk.Info) bool {
	if t.Kind != wire.Link || !info.IsLink() {
		return false
	}
	target, _ := dir.Readlink(t.name)
	return target == t.Target
}

func (p *planner) planFolder(t *target, here, inner *level) error {
	inner.attrs = p.attrs(t.Meta, nil)
	switch {
	case t.Stamp == p.dest.info.Meta().Stamp && !p.dest.absent && len(p.levels) > 2:
		p.note(t.in.path(t.Name), "left out: it is the destination itself")
		return errLeftOut
	case len(p.levels) == 2 && (t.Kind == wire.Contents || p.dest.copyOf != ""):
		inner.folder, inner.id, inner.fresh, inner.denied = here.folder, here.id, here.fresh, here.denied
		if inner.keep = p.dest.copyOf == ""; !p.dest.made {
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
	if err != nil {
		return err
	}
	info, err := disk.File(dir).Stat()
	if err != nil {
		return err
	}
	inner.id, inner.denied = info.ID(), nil
	if t.verdict.Action == wire.Have && (p.options.NoPerms || p.access.Guard.recent().holds(spot{}, info.ID())) {
		inner.attrs.Mode, inner.attrs.Inherit = info.Perm(), false
	}
	if !p.options.DryRun {
		dir.Unlock(&info)
		inner.denied = dir.Writable()
	}
	return nil
}

func (p *planner) makeFolder(t *target, here, inner *level) error {
	dir, err := p.enter(t, here)
	if err != nil {
		return err
	}
	info, exists, err := p.look(t, here, dir)
	switch {
	case err != nil:
		return err
	case exists && !info.IsFolder():
		inner.fresh = true
		return p.obstructed(t, here, "a file or link has the folder's name")
	case exists:
		t.verdict.Action = wire.Have
	case p.options.DryRun:
		inner.fresh = true
		return here.denied
	default:
		if err = dir.Mkdir(t.name, inner.attrs.Mode); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
		inner.fresh = err == nil
	}
	inner.folder = here.folder.Child(t.name)
	return nil
}

// attrs returns the mode and time for a copy of source. there is the file that it replaces, or
// nil.
func (s *session) attrs(source wire.Meta, there *existing) disk.Attrs {
	attrs := disk.Attrs{Meta: source, Inherit: s.options.NoPerms}
	if attrs.Mode &^= uint16(s.access.Umask.Perm()); s.options.NoPerms && there != nil {
		attrs.Mode, attrs.Inherit = there.Mode, false
	}
	return attrs
}
