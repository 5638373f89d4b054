// Package pathflags holds the flags that make a path rough, which sim and link
// share. It reads the traces that they name, and opens no port.
package pathflags

import (
	"errors"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/tomlfile"
)

// Flags holds their values. Each flag has the name of its scenario key.
type Flags struct{ given sim.Scenario }

// Add declares the flags.
func (f *Flags) Add(flags *pflag.FlagSet) {
	s := &f.given
	flags.DurationVar(&s.Jitter, "jitter", 0, "mean of a random delay that keeps packets in order, such as 1ms")
	flags.DurationVar(&s.JitterHold, "jitter-hold", 0, "mean time until that delay is drawn anew (default 5ms)")
	flags.DurationVar(&s.Slot, "slot", 0, "deliver in bursts this far apart on average, as Wi-Fi and cable do")
	flags.Float64Var(&s.LossRun, "loss-run", 0, "mean `number` of packets that --loss takes in a row")
	flags.DurationVar(&s.CoDel, "codel", 0, "manage the queue by CoDel with this target, such as 5ms")
	flags.StringVar((*string)(&s.TraceFile), "trace", "", "take the link's rate from this Mahimahi `file`")
	flags.Var((*reroutes)(&s.Reroutes), "reroute", "change the delay at a time, as in 15ms@3s or -5ms@8s; may be repeated")
	flags.Var((*cli.Chance)(&s.Reorder), "reorder", "`chance` that a packet is held up, and overtaken")
	flags.DurationVar(&s.ReorderBy, "reorder-by", 0, "the longest that such a packet is held up (default 3ms)")
	flags.Var((*cli.Chance)(&s.Duplicate), "duplicate", "`chance` that a packet arrives twice")
	flags.Var(&s.PolicerRate, "policer", "wire rate of a policer in front of the link")
	flags.Var(&s.PolicerBurst, "policer-burst", "size of its bucket (default 10 ms at that rate)")

	flags.Var(&s.ReverseRate, "reverse-rate", "wire rate of the way back (default --rate)")
	flags.Var((*cli.Chance)(&s.ReverseLoss), "reverse-loss", "`chance` that a packet is lost on the way back")
	flags.Float64Var(&s.ReverseLossRun, "reverse-loss-run", 0, "mean `number` of packets that --reverse-loss takes in a row")
	flags.DurationVar(&s.ReverseJitter, "reverse-jitter", 0, "--jitter for the way back")
	flags.DurationVar(&s.ReverseSlot, "reverse-slot", 0, "--slot for the way back")
	flags.StringVar((*string)(&s.ReverseTraceFile), "reverse-trace", "", "Mahimahi `file` for the way back")
	flags.Var((*cli.Chance)(&s.ReverseReorder), "reverse-reorder", "`chance` that a packet is held up on the way back")
	flags.Var((*cli.Chance)(&s.ReverseDuplicate), "reverse-duplicate", "`chance` that a packet arrives twice on the way back")
	for _, name := range []string{"policer", "policer-burst", "reverse-rate"} {
		flags.Lookup(name).DefValue = ""
	}
}

// Apply stores the flags that were given in a scenario and in its narrowest hop.
func (f *Flags) Apply(a *cli.App, s *sim.Scenario) error {
	hop, given := s.Bottleneck(), &f.given
	Take(a, "jitter", &hop.Jitter, given.Jitter)
	Take(a, "jitter-hold", &hop.JitterHold, given.JitterHold)
	Take(a, "slot", &hop.Slot, given.Slot)
	Take(a, "loss-run", &hop.LossRun, given.LossRun)
	Take(a, "codel", &hop.CoDel, given.CoDel)
	Take(a, "trace", &hop.TraceFile, given.TraceFile)
	Take(a, "reroute", &hop.Reroutes, given.Reroutes)
	Take(a, "reorder", &s.Reorder, given.Reorder)
	Take(a, "reorder-by", &s.ReorderBy, given.ReorderBy)
	Take(a, "duplicate", &s.Duplicate, given.Duplicate)
	Take(a, "policer", &hop.PolicerRate, given.PolicerRate)
	Take(a, "policer-burst", &hop.PolicerBurst, given.PolicerBurst)
	Take(a, "reverse-rate", &hop.ReverseRate, given.ReverseRate)
	Take(a, "reverse-loss", &hop.ReverseLoss, given.ReverseLoss)
	Take(a, "reverse-loss-run", &hop.ReverseLossRun, given.ReverseLossRun)
	Take(a, "reverse-jitter", &hop.ReverseJitter, given.ReverseJitter)
	Take(a, "reverse-slot", &hop.ReverseSlot, given.ReverseSlot)
	Take(a, "reverse-trace", &hop.ReverseTraceFile, given.ReverseTraceFile)
	Take(a, "reverse-reorder", &s.ReverseReorder, given.ReverseReorder)
	Take(a, "reverse-duplicate", &s.ReverseDuplicate, given.ReverseDuplicate)
	switch {
	case a.Given("rate") && hop.TraceFile != "":
		return cli.Usagef("--rate cannot apply to a link that follows a trace; give one or the other")
	case a.Given("reverse-rate") && hop.ReverseTraceFile != "":
		return cli.Usagef("--reverse-rate cannot apply to a link that follows a trace; give one or the other")
	}
	return nil
}

// Take stores a flag's value if the flag was given.
func Take[T any](a *cli.App, flag string, into *T, value T) {
	if a.Given(flag) {
		*into = value
	}
}

// At splits a flag's value of the form SHIFT@TIME.
func At(text string) (by sim.Shift, at time.Duration, err error) {
	shift, when, found := strings.Cut(text, "@")
	if !found {
		return 0, 0, errors.New("write the change, an @ and its time, as in 15ms@3s")
	}
	if err := by.UnmarshalText([]byte(shift)); err != nil {
		return 0, 0, err
	}
	at, err = tomlfile.ParseDuration(when)
	return by, at, err
}

type reroutes []sim.Reroute

func (*reroutes) Type() string   { return "change" }
func (*reroutes) String() string { return "" }

func (r *reroutes) Set(text string) error {
	by, at, err := At(text)
	*r = append(*r, sim.Reroute{At: at, By: by})
	return err
}
