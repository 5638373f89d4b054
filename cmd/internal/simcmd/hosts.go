package simcmd

import (
	"cmp"
	"errors"
	"strings"

	"github.com/spf13/pflag"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/pathflags"
	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/tomlfile"
)

// addHostFlags declares the faults of the host in a role: sender or receiver.
func addHostFlags(flags *pflag.FlagSet, role string, h *sim.Host) {
	flags.Float64Var(&h.Drift, role+"-drift", 0, "how fast the "+role+"s' clocks run, in `ppm`")
	flags.Var((*clockChanges)(&h.Clock), role+"-clock", "step those clocks, as in 50ms@3s, or slew them, as in -50ms@3s/10s; may be repeated")
	flags.Var((*stalls)(h), role+"-stall", "mean length of the "+role+"s' stalls and time between them, as in 5ms/100ms")
}

func takeHost(a *cli.App, role string, into *sim.Host, given sim.Host) {
	pathflags.Take(a, role+"-drift", &into.Drift, given.Drift)
	pathflags.Take(a, role+"-clock", &into.Clock, given.Clock)
	pathflags.Take(a, role+"-stall", &into.Stall, given.Stall)
	pathflags.Take(a, role+"-stall", &into.StallEvery, given.StallEvery)
}

type clockChanges []sim.ClockChange

func (*clockChanges) Type() string   { return "change" }
func (*clockChanges) String() string { return "" }

func (c *clockChanges) Set(text string) (err error) {
	var change sim.ClockChange
	text, over, slews := strings.Cut(text, "/")
	if change.By, change.At, err = pathflags.At(text); err == nil && slews {
		change.Over, err = tomlfile.ParseDuration(over)
	}
	*c = append(*c, change)
	return err
}

type stalls sim.Host

func (*stalls) Type() string   { return "times" }
func (*stalls) String() string { return "" }

func (s *stalls) Set(text string) error {
	length, every, found := strings.Cut(text, "/")
	if !found {
		return errors.New("write their length, a / and the time between them, as in 5ms/100ms")
	}
	var lengthErr, everyErr error
	s.Stall, lengthErr = tomlfile.ParseDuration(length)
	s.StallEvery, everyErr = tomlfile.ParseDuration(every)
	return cmp.Or(lengthErr, everyErr)
}
