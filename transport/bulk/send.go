package bulk

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/byteclock/byteclock/internal/fault"
	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A sender runs three goroutines. One lists entries, up to a window ahead; one
// collects the receiver's verdicts on them; and one follows with the data. So
// only the first file waits for a round trip.
type sender struct {
	*session
	space namespace
	dest  string // of an upload

	queue    chan *source
	answers  chan wire.Message // Verdicts, each after its Marks
	reported chan struct{}
	roomMade chan struct{}

	window     atomic.Int64 // the cost of the entries listed and not ended
	roomAt     atomic.Int64 // the cost below which the lister is woken
	unanswered atomic.Int64
	unsent     atomic.Int64 // entries ended without data since the last tick of countAfter
	marks      atomic.Int64 // in answers
	renamed    atomic.Bool  // the only source takes the destination's name
	dropped    atomic.Int64 // the latest index that the receiver gave up on
	finished   atomic.Bool

	index   int64
	cursor  disk.Cursor
	watcher disk.Watcher

	crew       *crew
	ahead      []*reading // started before their turn, or waiting behind such
	aheadFiles int
	aheadCost  int64
}

func (s *session) send(space namespace, paths []string, dest string) error {
	s.sending = true
	t := &sender{
		session: s, space: space, dest: dest, crew: newCrew(s),
		queue: make(chan *source, wire.MaxEntries), answers: make(chan wire.Message, wire.MaxEntries+wire.MaxMarks),
		reported: make(chan struct{}), roomMade: make(chan struct{}, 1),
	}
	defer t.cursor.Close()
	t.dropped.Store(-1)
	s.access.Guard.since(time.Now())
	s.spawn(t.listen)
	if s.listing {
		return t.sendList(paths)
	}
	s.spawn(func() error { return t.list(paths) })
	err := fault.Run(t.run)
	if err != nil {
		s.cancel(err)
	}
	t.crew.wait()
	return err
}

func (t *sender) run() error {
	for ; ; t.index++ {
		for len(t.ahead) > 0 && (len(t.queue) == 0 || len(t.answers) == 0 || t.ahead[0].outputs == nil || len(t.ahead) > 64*crewSize) {
			if err := t.forward(); err != nil {
				return err
			}
		}
		f, ok, err := take(t.session, t.queue)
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

const (
	countAfter = 2 * time.Second
	// A transfer that skips more entries than this in countAfter is limited by its walk, and a
	// second walk to count the total would only slow it.
	walkingPace = 10_000
)

func (t *sender) list(paths []string) error {
	// The list is only a window ahead, so a long one needs a second walk to
	// tell the user how much is left.
	listed := make(chan struct{})
	defer close(listed)
	count := sync.OnceFunc(func() {
		t.spawn(func() error {
			for ticks := time.Tick(countAfter); ; {
				select {
				case <-ticks:
					if t.unsent.Swap(0) < walkingPace {
						return t.count(paths)
					}
				case <-listed:
					return nil
				}
			}
		})
	})
	window := int64(wire.Window / 8)
	widen := sync.OnceFunc(func() {
		if t.memory.reserve(wire.Window - window) {
			window = wire.Window
		}
		t.roomAt.Store(window * 7 / 8)
	})
	w := walker{session: t.session, space: t.space, visit: func(f *source) error {
		if t.window.Load()+f.Cost() > window {
			widen()
		}
		for t.window.Load()+f.Cost() > window {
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

func (t *sender) count(paths []string) error {
	var total int64
	w := walker{session: t.session, space: t.space, silent: true, visit: func(f *source) error {
		total = min(total+f.Size, wire.MaxSize)
		return context.Cause(t.ctx)
	}}
	if w.walk(paths) == nil {
		t.total.Store(total)
		return t.mention(&wire.Total{Bytes: total})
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
			t.answers <- message
		case *wire.Mark:
			if t.unanswered.Load() <= 0 || t.marks.Add(1) > wire.MaxMarks {
				return wire.Violation("a mark on nothing, or too many")
			}
			t.answers <- message
		case *wire.Placed:
			t.renamed.Store(true)
		case *wire.Gone:
			// It follows the last End, so it cannot run alongside the other callbacks.
			if !t.finished.Load() || !t.options.Delete {
				return wire.Violation("a deletion that was not asked for")
			}
			t.gone(message.Path)
		case *wire.Drop:
			t.dropped.Store(max(message.Index, t.dropped.Load()))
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

// follow acts on the verdict for f, and ends it or leaves that to forward.
func (t *sender) follow(f *source) error {
	r := &reading{sender: t, source: f, index: t.index, file: -1}
	verdict, err := r.await()
	if err != nil {
		r.close()
		return err
	}
	switch {
	case verdict.Action == wire.Refuse:
		r.end.Outcome = wire.Abandoned
	case verdict.Action == wire.Spare, verdict.Action == wire.Have && (f.Kind != wire.File || t.options.Summed == nil):
		r.end.Outcome = wire.Same
	case f.Kind == wire.File, f.Kind == wire.Stream && !t.options.DryRun:
		if started, err := r.readAhead(verdict); started || err != nil {
			return err
		}
		if err := r.takeTurn(); err != nil {
			return err
		}
		t.crew.timed(func() { r.work(verdict) })
		return r.conclude()
	}
	if r.close(); len(t.ahead) > 0 {
		t.ahead = append(t.ahead, r)
		return nil
	}
	if err := r.takeTurn(); err != nil {
		return err
	}
	return r.conclude()
}

// conclude ends an entry in its turn.
func (r *reading) conclude() error {
	f := r.source
	if r.failure != nil {
		if r.ctx.Err() != nil {
			return context.Cause(r.ctx)
		} else if errors.As(r.failure, new(*fault.Panic)) {
			return r.failure
		}
		r.problem(cannot("copy", f.path(), r.failure))
		r.end = wire.End{Outcome: wire.Abandoned}
	} else if r.sha != nil {
		r.options.Summed(f.in.placed(f.Name, r.dest, r.renamed.Load() || f.Kind == wire.Stream), *r.sha)
	}
	if err := r.out.Put(&r.end); err != nil {
		return err
	}
	r.done.Store(max(r.before+f.Size, r.done.Load()))
	if r.file < 0 || r.end.Outcome != wire.Sent {
		r.unsent.Add(1)
	}
	r.ended(&f.Entry, f.in, r.end.Outcome)
	// Waking the lister for each entry would cost a flush for each.
	if r.window.Add(-f.Cost()) < r.roomAt.Load() {
		signal(r.roomMade)
	}
	return nil
}

func (t *sender) finish() error {
	t.finished.Store(true)
	if err := t.sayReport(); err != nil {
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
