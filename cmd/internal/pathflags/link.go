package pathflags

import (
	"cmp"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/packet"
)

// Roughen applies the flags, with a scenario's defaults, to the two directions of a path of one hop.
func (f *Flags) Roughen(a *cli.App, forward, reverse *link.Config) (err error) {
	there, back := &forward.Hops[0], &reverse.Hops[0]
	s := sim.Scenario{Hop: sim.Hop{Loss: there.Loss}}
	if err := f.Apply(a, &s); err != nil {
		return err
	}
	// A scenario names the flag at fault, but its limits on rates and delays are not a link's.
	checked := s
	checked.ReverseRate, checked.Reroutes, checked.TraceFile, checked.ReverseTraceFile = 0, nil, "", ""
	if err := checked.Validate(); err != nil {
		return Blame(err)
	}
	if s.TraceFile != "" {
		if there.Trace, err = link.LoadTrace(string(s.TraceFile)); err != nil {
			return cli.Usagef("--trace: %w", err)
		}
		there.Rate = there.Trace.Rate()
	}
	if s.ReverseTraceFile != "" {
		if back.Trace, err = link.LoadTrace(string(s.ReverseTraceFile)); err != nil {
			return cli.Usagef("--reverse-trace: %w", err)
		}
	}
	there.Jitter, there.JitterHold, there.Slot, there.LossRun, there.CoDel = s.Jitter, s.JitterHold, s.Slot, s.LossRun, s.CoDel
	back.Jitter, back.JitterHold, back.Slot, back.LossRun = s.ReverseJitter, s.JitterHold, s.ReverseSlot, s.ReverseLossRun
	back.Rate, back.Loss = cmp.Or(s.ReverseRate, there.Rate), s.ReverseLoss
	if s.PolicerRate > 0 {
		burst := cmp.Or(s.PolicerBurst, max(s.PolicerRate.BytesIn(10*time.Millisecond), 10*packet.MaxMTU))
		there.Policer = link.Policer{Rate: s.PolicerRate, Burst: burst}
	}
	for _, reroute := range s.Reroutes {
		there.Reroutes = append(there.Reroutes, link.Reroute{At: reroute.At, By: time.Duration(reroute.By)})
	}
	if s.Reorder > 0 || s.ReverseReorder > 0 {
		s.ReorderBy = cmp.Or(s.ReorderBy, 3*time.Millisecond)
	}
	forward.Reorder, forward.Duplicate, forward.ReorderBy = s.Reorder, s.Duplicate, s.ReorderBy
	reverse.Reorder, reverse.Duplicate, reverse.ReorderBy = s.ReverseReorder, s.ReverseDuplicate, s.ReorderBy
	return nil
}
