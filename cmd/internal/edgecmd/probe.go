package edgecmd

import (
	"context"
	"time"

	"github.com/spf13/pflag"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/probe"
	"github.com/byteclock/byteclock/engine/edge"
)

// followProbes measures the link both ways until the context ends. A failure
// leaves the capacity as it was, and never stops the forwarding.
func (o *edgeOptions) followProbes(ctx context.Context, a *cli.App, controller *edge.Edge) {
	// Whatever carries the frames, probes leave by this host's own address.
	sockets := *a
	sockets.IO, sockets.MTU, sockets.Flags = "udp", 0, new(pflag.FlagSet)
	for {
		if err := probeBothWays(ctx, &sockets, o.Probe, controller); err != nil && ctx.Err() == nil {
			a.Notef("warning: --probe %s: %v; trying again in %v", o.Probe, err, o.ProbeInterval)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(o.ProbeInterval):
		}
	}
}

func probeBothWays(ctx context.Context, a *cli.App, host string, controller *edge.Edge) error {
	c, err := a.Connect(ctx, host, 1)
	if err != nil {
		return err
	}
	defer c.Close()
	for _, d := range []edge.Direction{edge.Up, edge.Down} {
		before := controller.Stats().Lanes[d]
		found, err := probe.Remote(ctx, &c.Client, probe.Options{Method: probe.Auto}, d == edge.Down)
		if err != nil {
			return err
		}
		if !found.Reliable && before.Capacity > 0 {
			a.Notef("probe: no reliable figure for what is free %v; the capacity stays %v", d, before.Capacity)
			continue
		}
		// The probes may cross the edge too, so other unmanaged traffic is taken from before them.
		after := controller.Stats().Lanes[d]
		controller.SetCapacity(d, found.Available+after.Rate-after.Unmanaged+before.Unmanaged)
		a.Notef("probe: %v (wire) free %v; the capacity is now %v", found.Available, d, controller.Stats().Lanes[d].Capacity)
	}
	return nil
}
