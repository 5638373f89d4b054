package bulk

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/byteclock/byteclock/internal/fault"
	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A receiver reads the stream and verifies it. A planner runs ahead of it, a
// crew writes the files, and a committer follows.
type receiver struct {
	*session
	dest  *destination
	owner disk.Owner

	entries chan *wire.Entry // to the planner
	targets chan *target     // from it
	writers *crew
	commits *committer

	ownRoom  chan struct{} // holds a token while the session's own room for a piece is free
	roomMade chan struct{}
	borrowed atomic.Int64 // pieces

	marksOut  atomic.Int64 // Marks on entries that have not been ended
	differs   atomic.Int64 // the latest entry whose marks the sender found not to match
	condemned condemned    // the planner's, until it has ended

	window  int64
	depth   int
	current *arrival
	cursor  disk.Cursor
}

func (s *session) receive(dest *destination) error {
	r := &receiver{
		session: s, dest: dest, owner: disk.NewOwner(), writers: newCrew(s),
		ownRoom: make(chan struct{}, 1), roomMade: make(chan struct{}, 1),
		entries: make(chan *wire.Entry, wire.MaxEntries), targets: make(chan *target, wire.MaxEntries),
	}
	r.ownRoom <- struct{}{}
	r.differs.Store(-1)
	dest.session = s
	s.access.Guard.since(time.Now())
	r.commits = newCommitter(r)
	planned := make(chan struct{})
	s.spawn(func() error {
		defer close(planned)
		return (&planner{receiver: r, crew: newCrew(s)}).run()
	})
	if err := fault.Run(r.read); err != nil {
		s.cancel(err)
	}
	close(r.entries)
	<-planned
	defer dest.close()
	defer r.cursor.Close()
	defer r.commits.close()
	start, stop := time.Now(), s.working()
	if r.current != nil && r.current.storing != nil {
		r.current.storing.finish(false, 0)
	}
	r.writers.wait()
	r.commits.drain()
	if s.ctx.Err() == nil && dest.top != nil {
		r.commits.conclude()
	}
	stop()
	r.waited(start)
	if s.ctx.Err() != nil {
		return context.Cause(s.ctx)
	}
	defer s.hangUp() // which waits until the report is on its way
	return s.sayReport()
}

func (r *receiver) read() error {
	for r.ctx.Err() == nil {
		message, err := r.next()
		if err != nil {
			return err
		}
		switch message := message.(type) {
		case *wire.Entry:
			err = r.list(message)
		case *wire.Total:
			r.total.Store(message.Bytes)
		case *wire.Drop:
			r.differs.Store(message.Index)
		case *wire.Begin:
			err = r.begin(message)
		case *wire.Data:
			err = r.data(message)
		case *wire.End:
			err = r.end(message)
		case *wire.Report:
			if r.window != 0 || r.depth != 0 {
				return wire.Violation("a report before the end")
			}
			r.theirs = *message
			return nil
		default:
			err = wire.Violation("a frame that only a receiver may send")
		}
		if err != nil {
			return err
		}
	}
	return context.Cause(r.ctx)
}

func (r *receiver) list(entry *wire.Entry) error {
	if r.window += entry.Cost(); r.window > wire.Window {
		return wire.Violation("too many entries ahead of their data")
	}
	switch entry.Kind {
	case wire.Folder, wire.Contents:
		r.depth++
	case wire.Leave:
		r.depth--
	case wire.File:
		r.listed.Add(entry.Size)
	default:
	}
	r.entries <- entry
	return nil
}

// oldest returns the entry that a Begin or an End is about.
func (r *receiver) oldest() (*target, error) {
	if r.window == 0 {
		return nil, wire.Violation("data for nothing")
	}
	select {
	case t := <-r.targets:
		if t.offer != nil {
			r.marksOut.Add(-t.offer.sent)
			r.readAhead.Add(-t.offer.read)
		}
		return t, nil
	case <-r.ctx.Done():
		return nil, context.Cause(r.ctx)
	}
}

var errLeftOut = errors.New("left out on purpose")

// failed records that t cannot be stored. It returns an error only if there is
// no point in going on.
func (r *receiver) failed(t *target, err error) error {
	name := t.in.path(t.Name)
	if r.dest.rename != "" {
		name = r.dest.path
	}
	return r.failedOn(name, err)
}

func (r *receiver) failedOn(name string, err error) error {
	switch {
	case errors.Is(err, errLeftOut):
	case errors.Is(err, disk.ErrNoMeta):
		r.note(name, err.Error())
	case errors.As(err, new(*fault.Panic)):
		r.cancel(err)
	case disk.Full(err):
		r.cancel(cannot("write", name, fmt.Errorf("the disk is full (%w)", err)))
	case r.ctx.Err() == nil:
		r.problem(cannot("write", name, err))
	}
	return context.Cause(r.ctx)
}

func (r *receiver) end(end *wire.End) (err error) {
	var t *target
	if a := r.current; a != nil {
		t = a.target
		r.done.Store(a.before + max(t.Size, a.reached.Offset))
		err = r.complete(end)
	} else {
		if t, err = r.oldest(); err != nil {
			return err
		}
		r.done.Add(t.Size)
		err = r.settle(t, end.Outcome)
	}
	if err == nil {
		r.ended(t.Entry, t.in, end.Outcome)
	}
	r.window -= t.Cost()
	return err
}

// settle ends an entry that had no data.
func (r *receiver) settle(t *target, outcome wire.Outcome) error {
	action := t.verdict.Action
	hasData := t.Kind == wire.File || t.Kind == wire.Stream
	switch {
	case outcome == wire.Abandoned:
		return nil
	case action == wire.Refuse,
		outcome != wire.Sent && action < wire.Compare,
		outcome == wire.Sent && (action >= wire.Have || hasData && !r.options.DryRun):
		return wire.Violation("an end that does not fit the verdict")
	case r.options.DryRun || r.options.Output != nil || action == wire.Spare:
	case hasData && t.there.taken && r.options.Summed == nil:
	case hasData || t.Kind == wire.Leave || t.Kind == wire.Link && outcome == wire.Sent:
		next := commit{target: t, meta: t.Meta, file: -1, sure: outcome == wire.SureSame}
		if hasData {
			next.stored = t.there.kept
		}
		return r.commits.add(next)
	}
	return nil
}
