package bulk

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A sender runs three goroutines. One lists entries, up to a window ahead; one
// collects the receiver's verdicts on them; and one follows with the data. So
// only the first file waits for a round trip.
type sender struct {
	*session
	space namespace

	queue    chan *source
	verdicts chan *wire.Verdict
	reported chan struct{}
	roomMade chan struct{}

	window     atomic.Int64 // the cost of the entries listed and not ended
	unanswered atomic.Int64
	dropped    atomic.Int64 // the latest index that the receiver gave up on
	finished   atomic.Bool

	index  int64
	cursor disk.Cursor
	buffer *disk.Buffer
}

func (s *session) send(space namespace, paths []string, wildcards bool) error {
	s.sending = true
	t := &sender{
		session: s, space: space, buffer: new(disk.Buffer),
		queue: make(chan *source, wire.MaxEntries), verdicts: make(chan *wire.Verdict, wire.MaxEntries),
		reported: make(chan struct{}), roomMade: make(chan struct{}, 1),
	}
	defer t.cursor.Close()
	t.dropped.Store(-1)
	s.spawn(t.listen)
	s.spawn(func() error { return t.list(paths, wildcards) })
	for ; ; t.index++ {
		f, ok, err := take(s, t.queue)
		if err != nil {
			return err
		}
		if !ok {
			return t.finish()
		}
		if err := t.follow(f); err != nil {
			return err
		}
	}
}

func (t *sender) list(paths []string, wildcards bool) error {
	// The list is only a window ahead, so a long one needs a second walk to
	// tell the user how much is left.
	count := sync.OnceFunc(func() {
		t.spawn(func() error { return t.count(paths, wildcards) })
	})
	w := walker{session: t.session, space: t.space, wildcards: wildcards, visit: func(f *source) error {
		for t.window.Load()+f.Cost() > wire.Window {
			count()
			if _, _, err := take(t.session, t.roomMade); err != nil {
				return err
			}
		}
		t.window.Add(f.Cost())
		t.unanswered.Add(1)
		t.listed.Add(f.Size)
		if err := t.out.Put(&f.Entry); err != nil {
			t.cancel(err)
			return err
		}
		t.queue <- f
		return context.Cause(t.ctx)
	}}
	if err := w.walk(paths); err != nil {
		return err
	}
	err := t.out.Flush()
	if err == nil {
		close(t.queue)
	}
	return err
}

func (t *sender) count(paths []string, wildcards bool) error {
	var total int64
	w := walker{session: t.session, space: t.space, wildcards: wildcards, silent: true, visit: func(f *source) error {
		total = min(total+f.Size, wire.MaxSize)
		return context.Cause(t.ctx)
	}}
	if w.walk(paths) == nil && !t.finished.Load() {
		t.total.Store(total)
		return t.out.Put(&wire.Total{Bytes: total})
	}
	return nil
}

// listen never blocks on anything but the stream, so the receiver can always write.
func (t *sender) listen() error {
	for {
		message, err := t.next()
		if err != nil {
			return err
		}
		switch message := message.(type) {
		case *wire.Verdict:
			if t.unanswered.Add(-1) < 0 {
				return wire.Violation("a verdict on nothing")
			}
			t.verdicts <- message
		case *wire.Drop:
			t.dropped.Store(message.Index)
		case *wire.Report:
			if !t.finished.Load() {
				return wire.Violation("a report before the end")
			}
			t.theirs = *message
			close(t.reported)
			return nil
		default:
			return wire.Violation("a frame that only a sender may send")
		}
	}
}

// follow acts on the verdict for f, and ends it.
func (t *sender) follow(f *source) error {
	verdict, _, err := take(t.session, t.verdicts)
	if err != nil {
		return err
	}
	done := t.done.Load() + f.Size
	end := wire.End{Outcome: wire.Sent}
	switch {
	case verdict.Action == wire.Refuse:
		end.Outcome = wire.Abandoned
	case verdict.Action == wire.Have:
		end.Outcome = wire.Same
	case f.Kind == wire.File:
		end, err = t.sendFile(f, verdict)
	case f.Kind == wire.Stream && !t.options.DryRun:
		end, err = t.sendStream(f)
	}
	if err != nil {
		if t.ctx.Err() != nil {
			return context.Cause(t.ctx)
		}
		t.problem(cannot("copy", f.path(), err))
		end = wire.End{Outcome: wire.Abandoned}
	}
	if err := t.out.Put(&end); err != nil {
		return err
	}
	t.done.Store(max(done, t.done.Load()))
	t.ended(&f.Entry, f.in, end.Outcome)
	// Waking the lister for each entry would cost a flush for each.
	if t.window.Add(-f.Cost()) < wire.Window*7/8 {
		signal(t.roomMade)
	}
	return nil
}

func (t *sender) finish() error {
	t.finished.Store(true)
	if err := t.say(t.report()); err != nil {
		return err
	}
	t.hangUp() // now, so that its round trip overlaps the report's
	select {
	case <-t.reported:
		return nil
	case <-t.ctx.Done():
		return context.Cause(t.ctx)
	}
}
