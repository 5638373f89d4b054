package rfc2544

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/rig"
	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// leastWait is the shortest silence after which missing frames count as lost.
	leastWait = 50 * time.Millisecond
	// mostCaughtUp is the longest stall that a trial may make up for.
	mostCaughtUp = 50 * time.Millisecond
	// longestWait is what RFC 2544 asks for, in section 23.
	longestWait = 2 * time.Second
)

// pauses are the times around a trial. A wait of zero follows the device's latency.
type pauses struct{ wait, rest time.Duration }

// session runs the suite on real ports, for each size in turn.
type session struct {
	settings
	pauses
	rig   *rig.Rig
	bidir bool
	now   func() time.Time
	say   func(progress)

	forward, reverse []gen.Flow
	tester           gen.Tester
	// patience is the wait that the device's latency calls for.
	patience time.Duration
	agenda   agenda
}

// run returns nil if it failed before any test.
func (s *session) run(ctx context.Context, flow gen.Flow, sizes []size) (*result, error) {
	for _, each := range sizes {
		sized := flow
		each.applyTo(&sized)
		if _, err := s.rig.Legs(gen.Plan{Flows: []gen.Flow{sized}}, nil); err != nil {
			return nil, fmt.Errorf("--sizes: %w", err)
		}
	}
	var err error
	s.rig.Wait = s.wait
	if s.forward, s.reverse, err = s.rig.Connect(ctx, []gen.Flow{flow}, s.bidir); err != nil {
		return nil, err
	}
	switch probe, err := s.rig.Probe(ctx, s.forward, 0); {
	case err != nil:
		return nil, err
	case probe.Received == 0:
		return nil, s.rig.NothingCame(ctx, s.forward, &probe)
	default:
		s.patience = leastWait
		s.learn(&probe)
	}

	start := s.now()
	r := newResult(s, flow)
	s.agenda = newAgenda(s.settings, len(sizes), start)
	var blocked error
	for _, each := range sizes {
		r.Sizes = append(r.Sizes, newSizeResult(each, s.link))
		one := &r.Sizes[len(r.Sizes)-1]
		if tooLarge := s.checkPasses(ctx, one); tooLarge != nil && ctx.Err() == nil {
			blocked = cmp.Or(blocked, tooLarge)
		} else if err = s.measure(ctx, one); err != nil {
			break
		}
		s.agenda.nextSize()
	}
	// A size that was cut short before its throughput was confirmed has no figures.
	if last := len(r.Sizes) - 1; r.Sizes[last].Limit == "" {
		r.Sizes = r.Sizes[:last]
	}
	r.Seconds = s.now().Sub(start).Seconds()
	return r, errors.Join(err, blocked)
}

// checkPasses keeps a device's MTU from being taken for a throughput of nothing.
func (s *session) checkPasses(ctx context.Context, r *sizeResult) error {
	probe, err := s.rig.Probe(ctx, s.forward, r.size.largest)
	if err == nil && probe.Received == 0 {
		err = s.rig.NothingCame(ctx, s.forward, &probe)
	}
	if err != nil && ctx.Err() == nil {
		r.Limit = byDevice
		r.note("Not tested: %v.", err)
	}
	return err
}

func (s *session) measure(ctx context.Context, r *sizeResult) error {
	tests := suite{settings: s.settings, offer: s.offer, record: func(l load, t trial) {
		if r.Trials = append(r.Trials, t); t.Repeated {
			r.Repeated++
		}
		s.say(progress{Size: l.size.String(), trial: t, frames: l.frames, Left: s.agenda.after(t, s.now()).Seconds()})
	}}
	return tests.measure(ctx, r)
}

// offer runs one trial.
func (s *session) offer(ctx context.Context, l load) (gen.Outcome, error) {
	sized := func(flows []gen.Flow) (out []gen.Flow) {
		for _, f := range flows {
			f.Rate = rig.Bits(l.rate)
			l.size.applyTo(&f)
			out = append(out, f)
		}
		return out
	}
	plan := gen.Plan{Flows: sized(s.forward), Duration: l.duration, Count: l.frames, CatchUp: time.Nanosecond}
	if l.catchUp {
		plan.CatchUp = mostCaughtUp
	}
	legs, err := s.rig.Legs(plan, sized(s.reverse))
	if err != nil {
		return gen.Outcome{}, err
	}
	runtime.GC() // now, and not between two frames
	s.tester.Wait, s.tester.Slice = cmp.Or(s.wait, s.patience), l.duration/timeSlices
	outcome, err := s.tester.Run(ctx, legs, func(i gen.Interval) {
		if seconds := int(i.End); seconds%10 == 0 && seconds > 0 && i.End+1 < l.duration.Seconds() {
			s.say(progress{Size: l.size.String(), trial: trial{Test: "running", Asked: l.rate, Seconds: i.End}})
		}
	})
	if err = cmp.Or(context.Cause(ctx), err); err != nil {
		return outcome, err
	}
	s.learn(&outcome)
	return outcome, s.pause(ctx)
}

// learn lengthens the wait for a device that is slow, or that held frames back
// until the next trial.
func (s *session) learn(o *gen.Outcome) {
	if o.Strays > 0 {
		s.patience *= 2
	}
	if o.Latency != nil {
		s.patience = max(s.patience, 2*time.Duration(o.Latency.Min*1000))
	}
	s.patience = min(s.patience, 2*longestWait)
}

// pause rests the device, and goes on answering it.
func (s *session) pause(ctx context.Context) error {
	in := make([]packet.Packet, port.Batch)
	for until := s.rig.TX.Now().Add(s.rest); s.rig.TX.Now() < until && ctx.Err() == nil; {
		for _, p := range []port.Port{s.rig.TX, s.rig.RX} {
			if _, _, err := p.Poll(in, nil); err != nil {
				return err
			}
		}
		s.rig.TX.Wait(min(until, s.rig.TX.Now()+units.Time(time.Millisecond)))
	}
	return context.Cause(ctx)
}
