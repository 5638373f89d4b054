package rig

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/internal/units"
)

// mostPrimed bounds the frames that make a router look up one flow's destinations.
const mostPrimed = 1024

// probeWaits returns how long each try of a probe waits for an unknown device.
func (r *Rig) probeWaits() []time.Duration {
	return []time.Duration{250 * time.Millisecond, 500 * time.Millisecond, max(2*time.Second, r.Wait)}
}

// Probe sends a few slow frames of one size to every destination of the flows,
// and tries again if some are lost. Size zero is the smallest.
func (r *Rig) Probe(ctx context.Context, flows []gen.Flow, size units.Bytes) (gen.Outcome, error) {
	return r.probe(ctx, gen.Leg{Out: r.TX, In: r.RX}, flows, size, r.probeWaits()...)
}

func (r *Rig) probe(ctx context.Context, leg gen.Leg, flows []gen.Flow, size units.Bytes, waits ...time.Duration) (result gen.Outcome, err error) {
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
	for try, wait := range waits {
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
		// A device that loses frames at random is not to be taken for one that blocks them.
		for i := range plan.Flows {
			plan.Flows[i].Count = max(plan.Flows[i].Count, 8)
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

// NothingCame returns the error for a run of flows of which no frame came through.
// If smaller frames do, it finds the device's MTU.
func (r *Rig) NothingCame(ctx context.Context, flows []gen.Flow, o *gen.Outcome) error {
	if o.Damaged > 0 {
		return fmt.Errorf("every frame that reached %s was damaged", r.RX.Name)
	}
	const preambleAndGap, headerAndFCS, tag = 20, 18, 4
	if sent := o.Flows[0]; sent.Packets > 0 {
		size := units.Bytes(sent.WireBytes/sent.Packets - preambleAndGap)
		if fits := r.largestFrame(ctx, flows[0], size); fits > 0 {
			mtu := fits - headerAndFCS - tag*units.Bytes(min(flows[0].VLAN, 1))
			return fmt.Errorf("frames of %d bytes do not pass, and the largest that do are of %d: the device's MTU is at most %d", int(size), int(fits), int(mtu))
		}
	}
	if o.Dropped == o.Packets {
		return fmt.Errorf("the port %s refused every frame; check that its link is up", r.TX.Name)
	}
	return fmt.Errorf("nothing that was sent on %s came back on %s; check the cables, the device's VLANs and, for a router, --from, --to and --gateway",
		r.TX.Name, r.RX.Name)
}

// largestFrame bisects for the largest size that passes, below one that did not.
// It returns zero if none does, or if that size passes after all.
func (r *Rig) largestFrame(ctx context.Context, f gen.Flow, blocked units.Bytes) (fits units.Bytes) {
	f.ToLast, f.VLANLast = netip.Addr{}, 0
	wait := time.Second
	passes := func(size units.Bytes) bool {
		o, err := r.probe(ctx, gen.Leg{Out: r.TX, In: r.RX}, []gen.Flow{f}, size, wait, wait)
		if err == nil && o.Latency != nil {
			wait = 25*time.Millisecond + 2*time.Duration(o.Latency.Max*1000)
		}
		return err == nil && o.Received > 0
	}
	if fits = SmallestFrame(&f); blocked <= fits || !passes(fits) || passes(blocked) {
		return 0
	}
	for blocked-fits > 1 {
		if middle := (fits + blocked) / 2; passes(middle) {
			fits = middle
		} else {
			blocked = middle
		}
	}
	return fits
}
