package rig

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/internal/units"
)

// mostPrimed bounds the frames that make a router look up one flow's destinations.
const mostPrimed = 1024

// Probe sends a few slow frames of one size to every destination of the flows,
// and tries again if some are lost. Size zero is the smallest.
func (r *Rig) Probe(ctx context.Context, flows []gen.Flow, size units.Bytes) (gen.Outcome, error) {
	return r.probe(ctx, gen.Leg{Out: r.TX, In: r.RX}, flows, size)
}

func (r *Rig) probe(ctx context.Context, leg gen.Leg, flows []gen.Flow, size units.Bytes) (result gen.Outcome, err error) {
	var plan gen.Plan
	seen := map[[2]host]bool{}
	for _, f := range flows {
		if key := [2]host{{f.To, f.VLAN}, {f.ToLast, f.VLANLast}}; !seen[key] {
			seen[key] = true
			probe := gen.Flow{
				To: f.To, ToLast: f.ToLast, VLAN: f.VLAN, VLANLast: f.VLANLast, Port: f.Port,
				From: f.From, FromPort: f.FromPort, DstMAC: f.DstMAC, DSCP: f.DSCP, TTL: f.TTL, Size: max(size, SmallestFrame(&f)),
			}
			probe.Count = min(probe.Tuples(), mostPrimed)
			plan.Flows = append(plan.Flows, probe)
		}
	}
	rate := min(cmp.Or(leg.Out.Info().LinkRate, units.Gbps)/2, 4*units.Mbps)
	for i := range plan.Flows {
		plan.Flows[i].Rate = Bits(rate / units.Rate(len(plan.Flows)))
	}
	for try, wait := range []time.Duration{250 * time.Millisecond, 500 * time.Millisecond, 2 * time.Second} {
		if leg.Generator, err = gen.New(plan, leg.Out.Info()); err != nil {
			return result, cli.Usage(err)
		}
		r.tester.Wait = wait
		outcome, err := r.tester.Run(ctx, []gen.Leg{leg}, nil)
		if err = cmp.Or(context.Cause(ctx), err); err != nil {
			return outcome, err
		}
		if result = outcome.Legs[0]; result.Lost == 0 || try > 0 && result.Received > 0 {
			break
		}
	}
	return result, nil
}

// SmallestFrame returns the least size that holds a flow's headers and marker.
func SmallestFrame(f *gen.Flow) units.Bytes {
	switch {
	case f.To.Is4():
		return 64
	case f.VLAN != 0:
		return 84
	}
	return 80
}

// NothingCame is the error for a run of which no frame came through.
func (r *Rig) NothingCame(o *gen.Outcome) error {
	switch {
	case o.Damaged > 0:
		return fmt.Errorf("every frame that reached %s was damaged", r.RX.Name)
	case o.Dropped == o.Packets:
		return fmt.Errorf("%s refused every frame; check that its link is up, and that the MTU at its far end is large enough", r.TX.Name)
	}
	return fmt.Errorf("nothing that was sent on %s came back on %s; check the cables, the device's MTU and VLANs and, for a router, --from, --to and --gateway",
		r.TX.Name, r.RX.Name)
}
