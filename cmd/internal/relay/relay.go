// Package relay is the link command. It runs the link model in real time
// between the two interfaces that the user names.
//
// Frames enter the model at their arrival stamps, not when they are read. A
// late relay therefore delivers late, but queues and drops exactly as a punctual
// one would.
package relay

import (
	"context"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/realtime"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// longestNap is how long arrivals may lie unread while a delivery is awaited.
	longestNap = 500 * time.Microsecond
	// shortestNap leaves the processor to others for long enough to be of use.
	// Frames closer together than this leave in twos and threes.
	shortestNap = 20 * time.Microsecond
)

// Config describes the path between ports A and B.
type Config struct {
	// Forward is the model from A to B, and Reverse the one back.
	Forward, Reverse link.Config
	// Spin polls instead of sleeping, which takes a core and gives exact gaps.
	Spin bool
}

// Relay carries frames both ways.
type Relay struct {
	forward, reverse *direction
	spin             bool
	// nap is the longest sleep in which no arriving frame can come due.
	nap time.Duration
}

// New joins two ports that share a clock, where a.Wait also watches b.
func New(a, b port.Port, config Config) (*Relay, error) {
	forward, err := newDirection(a, b, config.Forward)
	if err != nil {
		return nil, err
	}
	reverse, err := newDirection(b, a, config.Reverse)
	if err != nil {
		return nil, err
	}
	nap := min(longestNap, config.Forward.Hops[0].Delay, config.Reverse.Hops[0].Delay)
	return &Relay{forward: forward, reverse: reverse, spin: config.Spin, nap: nap}, nil
}

// Run forwards until the context ends or a port breaks.
func (r *Relay) Run(ctx context.Context) error {
	a := r.forward.from
	defer context.AfterFunc(ctx, a.Wake)()
	for ctx.Err() == nil {
		next, err := r.step()
		if err != nil {
			return err
		}
		switch wait := next.Sub(a.Now()); {
		case r.spin || wait <= 0:
		case wait <= r.nap:
			// Being woken for each arrival would cost the sender as well as us.
			realtime.Nap(max(wait, shortestNap))
		default:
			a.Wait(next)
		}
	}
	return nil
}

// step moves what can be moved and returns when there will be more.
func (r *Relay) step() (units.Time, error) {
	next := units.Never
	for _, d := range [...]*direction{r.forward, r.reverse} {
		if err := d.deliver(); err != nil {
			return 0, err
		}
	}
	for _, d := range [...]*direction{r.forward, r.reverse} {
		more, err := d.accept()
		if err != nil {
			return 0, err
		}
		if next = min(next, d.model.Next()); more {
			next = 0
		}
	}
	return next, nil
}

// Stats returns the counts of both directions. Call it when Run is not running.
func (r *Relay) Stats() (forward, reverse Stats) { return r.forward.stats(), r.reverse.stats() }
