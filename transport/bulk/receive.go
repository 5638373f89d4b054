package bulk

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A receiver reads the stream and writes files. A planner runs ahead of it and
// a committer behind, each in a goroutine of its own.
type receiver struct {
	*session
	dest  *destination
	owner disk.Owner

	entries chan *wire.Entry // to the planner
	targets chan *target     // from it
	commits *committer

	window  int64
	depth   int
	index   int64
	current *arrival
	cursor  disk.Cursor
}

func (s *session) receive(dest *destination) error {
	r := &receiver{
		session: s, dest: dest, owner: disk.NewOwner(),
		entries: make(chan *wire.Entry, wire.MaxEntries), targets: make(chan *target, wire.MaxEntries),
	}
	r.commits = newCommitter(r)
	planned := make(chan struct{})
	s.spawn(func() error {
		defer close(planned)
		return (&planner{receiver: r}).run()
	})
	err := r.read()
	if err != nil {
		s.cancel(err)
	}
	close(r.entries)
	<-planned
	start := time.Now()
	r.suspend()
	r.commits.finish(err == nil)
	r.waited(start)
	r.cursor.Close()
	dest.close()
	if s.ctx.Err() != nil {
		return context.Cause(s.ctx)
	}
	return s.say(s.report())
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
		return t, nil
	case <-r.ctx.Done():
		return nil, context.Cause(r.ctx)
	}
}

var errLeftOut = errors.New("left out, with a note")

// failed records that t cannot be stored. It returns an error only if there is
// no point in going on.
func (r *receiver) failed(t *target, err error) error {
	name := t.in.path(t.Name)
	if r.dest.rename != "" {
		name = r.dest.path
	}
	switch {
	case errors.Is(err, errLeftOut):
	case errors.Is(err, disk.ErrNoMeta):
		r.note(name, err.Error())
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
	r.index++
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
		outcome == wire.Same && action != wire.Have && action != wire.Compare,
		outcome == wire.Sent && hasData && !r.options.DryRun:
		return wire.Violation("an end that does not fit the verdict")
	case r.options.DryRun || r.options.Output != nil:
		return nil
	case hasData || t.Kind == wire.Leave || t.Kind == wire.Link && outcome == wire.Sent:
		return r.commits.add(commit{target: t, file: -1})
	}
	return nil
}
