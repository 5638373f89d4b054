package gencmd

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/rig"
	"github.com/byteclock/byteclock/engine/gen"
)

// runOnRig sends whole frames on --tx and, given --rx, counts them as they come back.
func (o *genOptions) runOnRig(ctx context.Context, a *cli.App, plan gen.Plan) error {
	ports, err := rig.Open(ctx, a, o.TX, o.RX)
	if err != nil {
		return err
	}
	defer ports.Close()
	ports.Wait = o.wait
	// A plan that cannot be sent is refused before anything is asked of the network.
	legs, err := ports.Legs(plan, nil)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(plan.Flows, func(f gen.Flow) bool { return f.To.IsValid() }) {
		var reverse []gen.Flow
		if plan.Flows, reverse, err = ports.Connect(ctx, plan.Flows, o.Bidir); err != nil {
			return err
		}
		if legs, err = ports.Legs(plan, reverse); err != nil {
			return err
		}
	}
	if ports.RX == nil {
		return send(ctx, a, legs[0].Generator, ports.TX, plan.Seed)
	}
	for _, note := range legs[0].Generator.Notes() {
		a.Notef("Note: %s.", note)
	}
	// A short run still gets a plot's worth of points.
	tester := gen.Tester{Wait: o.wait, Slice: 5 * time.Millisecond}
	outcome, err := tester.Run(ctx, legs, func(i gen.Interval) { a.Interval(throughInterval{i}) })
	if outcome.Legs == nil {
		return err
	}
	r := throughResult{Outcome: outcome, Seed: plan.Seed, tx: ports.TX.Name, rx: ports.RX.Name}
	if o.Bidir {
		r.Forward, r.Reverse = &outcome.Legs[0], &outcome.Legs[1]
	}
	if err == nil && outcome.Packets > 0 && outcome.Received == 0 {
		err = ports.NothingCame(ctx, plan.Flows, &outcome)
	}
	warnIfLate(a, &outcome.Sent)
	return errors.Join(err, a.Print(r))
}
