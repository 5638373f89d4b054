package gen

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// usualLead is how much further ahead than the port asks it is filled, so that
	// filling is rare and a short stall does not empty it.
	usualLead = 2 * time.Millisecond
	// leastCatchUp is what any sender needs, to make up for its own round of work.
	leastCatchUp = 100 * time.Microsecond
	// grace is how long past its duration a run that fell behind may catch up.
	grace = 20 * time.Millisecond
	// patience is how long a port may hold a due packet before it is given up.
	patience = 2 * time.Second
	// batchesPerPoll spreads the cost of a poll.
	batchesPerPoll = 4
)

var errStuck = errors.New("the port has stopped sending: its link is down, or nothing reads the other end")

// run is a generator at work.
type run struct {
	merger
	port          port.Port
	lead, catchUp time.Duration
	batch         [port.Batch]packet.Packet
	baseline      port.Info
	// downBefore is what the port had dropped for want of a link before the run.
	downBefore uint64
	// refused counts the times that the port had no room; offered, all tries.
	refused, offered uint64
	// silence is how long the port has owed a departure, as of watchedAt.
	silence   time.Duration
	watchedAt units.Time
	cutShort  bool
}

// Run sends the plan on p, and calls each, unless it is nil, once a second.
// The result says what was sent even if ctx ends the run or the port fails.
func (g *Generator) Run(ctx context.Context, p port.Port, each func(Interval)) (Sent, error) {
	r, err := g.prepare(ctx, p)
	if err != nil {
		return Sent{}, err
	}
	r.catchUp = max(r.catchUp, g.evenGap()) // Making up for less than one gap takes no burst.
	defer context.AfterFunc(ctx, p.Wake)()
	ticker := startTicker(time.Second, r.info.LinkRate, each)
	defer ticker.stop()
	err = r.loop(ctx, ticker)
	ticker.finish(p.Now(), r.totals())
	sent := r.result()
	if err = cmp.Or(r.linkFault(), err); err == nil && g.plan.Summary {
		_ = r.summarize() // A sink may go, and take its link along, once it has one copy.
	}
	return sent, cmp.Or(r.pathFault(&sent), err)
}

func (g *Generator) prepare(ctx context.Context, p port.Port) (*run, error) {
	if err := g.connect(ctx, p); err != nil {
		return nil, err
	}
	r := &run{
		merger: merger{Generator: g, rotation: g.loadRotation(p)}, port: p, baseline: p.Info(), downBefore: droppedLinkDown(p),
		lead: usualLead, catchUp: max(cmp.Or(g.plan.CatchUp, DefaultCatchUp), leastCatchUp),
	}
	if !g.raw {
		r.sources = make([]int, port.Batch)
	}
	return r, nil
}

// launch schedules the flows for as soon after present as the port can be exact.
func (r *run) launch(present units.Time) {
	if r.paced {
		present = present.Add(r.info.Lookahead + r.lead)
	}
	r.begin(present)
	r.watchedAt = present
}

func (r *run) loop(ctx context.Context, ticker *ticker) error {
	left := make([]packet.Departure, batchesPerPoll*port.Batch)
	r.launch(r.port.Now())
	ticker.begin(r.start)
	for {
		present := r.port.Now()
		wake, err := r.step(present, ctx.Err() != nil)
		// Whatever arrives is of no interest.
		for departed := len(left); err == nil && departed == len(left); {
			_, departed, err = r.port.Poll(r.batch[:], left)
			for _, departure := range left[:departed] {
				r.record(departure)
			}
		}
		if err = cmp.Or(err, r.watch(present)); err != nil || r.done() {
			return err
		}
		if present >= ticker.next {
			ticker.tick(present, r.totals())
		}
		if wake > present {
			r.port.Wait(min(wake, ticker.next))
		}
	}
}

func (r *run) done() bool { return r.due() == units.Never && r.ledger.settled() }

// step deals with any delay and with the run's end, feeds the port, and returns
// when it wants another turn.
func (r *run) step(present units.Time, interrupted bool) (wake units.Time, err error) {
	if due := r.due(); r.paced && due < present && present.Sub(due) > r.catchUp {
		if r.ledger.made.packets == 0 && r.offered == 0 {
			r.offered++ // Only once, or a host that is always slow would never begin.
			r.launch(present)
		} else if r.slip(present.Sub(due), present) {
			r.cutShort = r.cutShort || present.Sub(due) > lateAfter
		}
	}
	if interrupted || r.plan.Duration > 0 && present.Sub(r.start) > r.plan.Duration+grace {
		r.cutShort = r.cutShort || !interrupted && r.due() != units.Never
		r.remaining = 0
	}
	return r.feed(present)
}

// feed gives the port what is nearly due, and returns when it wants more.
func (r *run) feed(present units.Time) (wake units.Time, err error) {
	soon := present.Add(r.info.Lookahead)
	switch due := r.due(); {
	case due == units.Never:
		return max(r.ledger.made.due, present.Add(100*time.Microsecond)), nil
	case due > soon.Add(r.lead/2):
		return due.Add(-r.info.Lookahead - r.lead/2), nil
	}
	horizon := soon.Add(r.lead)
	for range batchesPerPoll {
		var taken bool
		taken, err = r.offer(present, horizon)
		if r.offered++; !taken {
			r.refused++
			return present.Add(100 * time.Microsecond), nil
		}
		if err != nil || r.due() > horizon {
			break
		}
	}
	return present, err
}

// offer hands the port one run or one batch, unless it has no room.
func (r *run) offer(present, horizon units.Time) (taken bool, err error) {
	if r.backlogged(present) {
		return false, nil
	}
	if r.rotation != nil {
		if taken = r.rotation.dealer.Ready(); taken {
			r.rotation.dealer.Deal(r.nextRun(present, horizon))
		}
		return taken, nil
	}
	room := r.port.Reserve(r.batch[:])
	if room == 0 {
		return false, nil
	}
	return true, r.send(r.batch[:r.fill(r.batch[:room], present, horizon)])
}

// backlogged reports whether a Tester's port holds a batch or more that is overdue.
// More would only add to the burst when the port is free again, and come back
// faster than the tester can take it in.
func (r *run) backlogged(present units.Time) bool {
	l := &r.ledger
	const enough = 2 * port.Batch
	if !r.timesAll || l.made.packets-l.last.packets < enough {
		return false
	}
	// Every packet is a checkpoint, so a tag is a count of packets.
	return l.pending[(l.last.packets+port.Batch)%uint64(len(l.pending))].due <= present
}

func (r *run) send(out []packet.Packet) error {
	if r.raw {
		return r.port.Send(out)
	}
	return r.port.(socketPort).SendFrom(out, r.sources)
}

func (r *run) record(departure packet.Departure) *checkpoint {
	r.silence = 0
	return r.ledger.record(departure)
}

// watch gives up on a port that reports no departures.
func (r *run) watch(present units.Time) error {
	// Time for which the whole process was stopped is not the port's fault.
	r.silence += min(present.Sub(r.watchedAt), patience/10)
	r.watchedAt = present
	if r.ledger.settled() && r.due() > present {
		r.silence = 0
	}
	if r.silence > patience {
		return errStuck
	}
	return nil
}
