package bulk

import (
	"os"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/fault"
	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// An offer is a prefix of a file that the receiver already holds, as a list of marks. The
// sender resumes from the last mark that matches its own file.
type offer struct {
	marks   []wire.Mark
	inPlace bool  // it is in a partial file, not in the file that has the name
	sent    int64 // Mark frames
	read    int64 // bytes, counted as progress
}

const (
	// marksPerFile is about how many marks a large file gets.
	marksPerFile = 64
	// worthKeeping is the least of an older, shorter copy that is offered.
	worthKeeping = 16 << 10
)

// planFile plans a file or link. With alongside it does so on the crew, which then reports any
// failure.
func (p *planner) planFile(t *target, here *level, alongside bool) error {
	dir, err := p.enter(t, here)
	if err != nil || here.fresh {
		return err
	}
	if !alongside {
		p.crew.timed(func() { err = p.inspect(t, here, dir) })
		return err
	}
	dir, letGo, err := p.cursor.Hold(here.folder)
	if err != nil {
		return err
	}
	t.planning = make(chan struct{})
	p.crew.start(func() {
		defer close(t.planning)
		defer letGo()
		if err := fault.Run(func() error { return p.inspect(t, here, dir) }); err != nil {
			t.verdict = wire.Verdict{Action: wire.Refuse}
			_ = p.failed(t, err) // answer looks at the session
		}
	})
	return nil
}

// inspect sets the verdict according to what already has the name in the destination.
func (p *planner) inspect(t *target, here *level, dir disk.Dir) error {
	info, exists, err := p.look(t, here, dir)
	if err != nil {
		return err
	}
	if info.IsFile() {
		t.there = &existing{Meta: info.Meta()}
	}
	switch {
	case exists && p.options.IgnoreExisting,
		p.options.Update && t.Kind == wire.File && info.IsFile() && info.CompareTime(t.Meta) > 0:
		t.verdict.Action = wire.Spare
		return nil
	case info.IsFolder():
		return p.obstructed(t, here, "a folder has that name")
	case exists && !info.IsFile() && !info.IsLink():
		return p.obstructed(t, here, "a device, socket or pipe has that name")
	case sameLink(t, dir, &info):
		t.verdict.Action = wire.Have
		return nil
	case t.Kind == wire.File:
		if err := p.planData(t, dir, &info); err != nil || t.verdict.Action >= wire.Compare {
			return err
		}
	}
	return here.denied
}

// planData decides how much of a file is needed.
func (p *planner) planData(t *target, dir disk.Dir, info *disk.Info) error {
	sameSize := info.IsFile() && info.Size == t.Size
	unchanged := sameSize && info.CompareTime(t.Meta) == 0
	if unchanged && p.options.CompareTime {
		t.verdict.Action, t.there.taken = wire.Have, info.Perm() == p.attrs(t.Meta, t.there).Mode
		return nil
	}
	defer p.working()()
	if resumed, err := p.resume(t, dir, unchanged); err != nil || resumed {
		return err
	}
	switch {
	case sameSize && p.dest.ledger != nil && p.dest.ledger.Has(t.Stamp, info):
		t.verdict.Action = wire.Have
	case sameSize && (p.dest.readable || unchanged):
		// A digest leaks content, so a write-only key gets one only if it knows the file's
		// size and time.
		p.compare(t, dir, t.Size)
	case info.IsFile() && info.Size >= worthKeeping && info.Size < t.Size && p.dest.readable && p.modern.Load() && !p.options.DryRun:
		p.compare(t, dir, info.Size-info.Size%digest.Page) // it may only have grown
	}
	return nil
}

// resume offers what an earlier run left. Data from another version of the
// source may still begin as this one does, which the sender can check.
func (p *planner) resume(t *target, dir disk.Dir, unchanged bool) (bool, error) {
	// No need to look: the run that stored this small file removed any partial file of that
	// name.
	if p.options.DryRun || unchanged && t.Size <= wire.MaxData {
		return false, nil
	}
	remains, err := dir.Recover(p.ctx, t.name, p.owner, func(stamp uint64) bool {
		return stamp == t.Stamp || stamp == wire.Unsure(t.Stamp) || !unchanged && p.dest.readable && t.Size > wire.MaxData
	})
	if remains.Damaged {
		p.note(t.in.path(t.Name), "its journal or partial file was damaged; the damaged part is sent again")
	}
	marks := remains.Marks
	if err != nil || len(marks) == 0 {
		return false, err
	}
	t.offer = &offer{inPlace: true}
	last := marks[len(marks)-1]
	t.verdict = wire.Verdict{Action: wire.Send, Offset: last.Offset, Sum: last.Sum}
	if remains.Stamp != t.Stamp {
		t.verdict.Action = wire.Check
		for i := 0; i < len(marks)-1; i += len(marks)/marksPerFile + 1 {
			p.mark(t, marks[i])
		}
	}
	return true, nil
}

// mark offers the sender an earlier place to resume than the verdict's, if the protocol's
// limits allow.
func (p *planner) mark(t *target, mark wire.Mark) {
	if t.planning != nil || !p.modern.Load() || !p.dest.readable || p.marksOut.Load() >= wire.MaxMarks || mark.Offset%digest.Page != 0 {
		return
	}
	p.marksOut.Add(1)
	t.offer.sent++
	t.offer.marks = append(t.offer.marks, mark)
	_ = p.say(&mark) // a broken stream ends the session by itself
}

// compare offers the digest of the first length bytes of the existing file. It sends marks as
// it reads, so that the sender can read at the same time and stop it at the first difference.
func (p *planner) compare(t *target, dir disk.Dir, length int64) {
	if length > wire.MaxData && p.out.Flush() != nil {
		return
	}
	if len(p.targets) == 0 && t.planning == nil {
		defer p.waited(time.Now())
	}
	file, err := dir.Open(t.name, os.O_RDONLY)
	if err != nil {
		return
	}
	defer file.Close()
	t.offer = new(offer)
	var reached wire.Mark
	for nextMark := int64(wire.MaxData); reached.Offset < length; {
		next := length
		if length-reached.Offset > wire.MaxData {
			next = min(file.NextData(reached.Offset, length)+wire.MaxData, length)
		}
		if p.differs.Load() == t.index || file.Digest(p.ctx, &reached.Sum, reached.Offset, next) != nil {
			return
		}
		p.readAhead.Add(next - reached.Offset)
		if reached.Offset, t.offer.read = next, next; next >= nextMark && next < length {
			p.mark(t, reached)
			nextMark = next + min(next, max(length/marksPerFile, 4*wire.MaxData))
		}
	}
	info, err := file.Stat()
	if err != nil || info.Meta() != t.there.Meta {
		return
	}
	// If the file may need nothing but a flush, arrange that now, to save opening it again.
	if length == t.Size && !p.options.DryRun && info.Applied(p.attrs(t.Meta, t.there)) {
		p.commits.names.Expect(int(t.index))
		if taken, err := p.commits.names.Keep(file, &info); err != nil {
			return // what was read may not be on the disk
		} else if taken {
			t.there.kept = new(info)
		}
	}
	if t.verdict = (wire.Verdict{Action: wire.Compare, Sum: reached.Sum}); length < t.Size {
		t.verdict.Action, t.verdict.Offset = wire.Check, length
	}
}

// start returns the mark at which a sender has chosen to begin.
func (t *target) start(offset int64) (mark wire.Mark, offered bool) {
	switch {
	case offset == 0:
		return mark, true
	case offset == t.verdict.Offset:
		return wire.Mark{Offset: offset, Sum: t.verdict.Sum}, true
	case t.offer != nil:
		if i := slices.IndexFunc(t.offer.marks, func(m wire.Mark) bool { return m.Offset == offset }); i >= 0 {
			return t.offer.marks[i], true
		}
	}
	return mark, false
}
