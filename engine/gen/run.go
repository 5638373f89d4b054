package gen

import (
	"context"
	"errors"
	"time"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// lead is how much further ahead than the port asks it is filled, so that
	// filling is rare and a short stall does not empty it.
	lead = 2 * time.Millisecond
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
	port     port.Port
	batch    [port.Batch]packet.Packet
	left     [batchesPerPoll * port.Batch]packet.Departure
	baseline port.Info
	// refused counts the times that the port had no room; offered, all tries.
	refused, offered uint64
	// silence is how long the port has owed a departure, as of polledAt.
	silence  time.Duration
	polledAt units.Time
	cutShort bool
}

// Run sends the plan on p, and calls each, unless it is nil, once a second.
// The result says what was sent even if ctx ends the run or the port fails.
func (g *Generator) Run(ctx context.Context, p port.Port, each func(Interval)) (Sent, error) {
	if err := g.connect(ctx, p); err != nil {
		return Sent{}, err
	}
	r := &run{merger: merger{Generator: g}, port: p, baseline: p.Info()}
	if !g.raw {
		r.sources = make([]int, port.Batch)
	}
	defer context.AfterFunc(ctx, p.Wake)()
	ticker := startTicker(time.Second, each)
	defer ticker.stop()
	err := r.loop(ctx, ticker)
	ticker.finish(p.Now(), r.totals())
	return r.result(), err
}

func (r *run) loop(ctx context.Context, ticker *ticker) error {
	start, end := r.port.Now(), units.Never
	if r.paced {
		start = start.Add(r.info.Lookahead + lead)
	}
	if r.plan.Duration > 0 {
		end = start.Add(r.plan.Duration + grace)
	}
	r.begin(start)
	ticker.begin(start)
	r.polledAt = start
	for {
		present := r.port.Now()
		if ctx.Err() != nil || present > end {
			r.cutShort = r.cutShort || ctx.Err() == nil && r.due() != units.Never
			r.remaining = 0
		}
		wake, err := r.feed(present)
		if err == nil {
			err = r.poll(present)
		}
		if err != nil || r.due() == units.Never && r.ledger.settled() {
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

// feed gives the port what is nearly due, and returns when it wants more.
func (r *run) feed(present units.Time) (wake units.Time, err error) {
	soon := present.Add(r.info.Lookahead)
	switch due := r.due(); {
	case due == units.Never:
		return max(r.ledger.made.due, present.Add(100*time.Microsecond)), nil
	case due > soon.Add(lead/2):
		return due.Add(-r.info.Lookahead - lead/2), nil
	}
	horizon := soon.Add(lead)
	for range batchesPerPoll {
		room := r.port.Reserve(r.batch[:])
		if r.offered++; room == 0 {
			r.refused++
			return present.Add(100 * time.Microsecond), nil
		}
		out := r.batch[:r.fill(r.batch[:room], present, horizon)]
		if r.raw {
			err = r.port.Send(out)
		} else {
			err = r.port.(socketPort).SendFrom(out, r.sources)
		}
		if err != nil || r.due() > horizon {
			break
		}
	}
	return present, err
}

// poll takes in departures. Whatever arrives is of no interest.
func (r *run) poll(present units.Time) error {
	// Time for which the whole process was stopped is not the port's fault.
	r.silence += min(present.Sub(r.polledAt), patience/10)
	r.polledAt = present
	for departed := len(r.left); departed == len(r.left); {
		var err error
		if _, departed, err = r.port.Poll(r.batch[:], r.left[:]); err != nil {
			return err
		}
		for _, departure := range r.left[:departed] {
			r.ledger.record(departure)
			r.silence = 0
		}
	}
	if r.ledger.settled() && r.due() > present {
		r.silence = 0
	}
	if r.silence > patience {
		return errStuck
	}
	return nil
}
