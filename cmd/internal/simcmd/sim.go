// Package simcmd is the sim command: a scenario file and flags in, a report
// out. It runs engine/sim in virtual time, and opens no port.
package simcmd

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/pathflags"
	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/tomlfile"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/congestion"
)

// simOptions holds the flags, which override the scenario file where they are given.
type simOptions struct {
	sim.Scenario
	cc, share string
	maxRate   units.Rate
	rough     pathflags.Flags
}

// Command returns the sim command.
func Command(a *cli.App) *cobra.Command {
	o := simOptions{Scenario: sim.Scenario{Hop: sim.Hop{Rate: 10 * units.Gbps, Buffer: 2 * units.MB}, Time: 10 * time.Second}}
	cmd := &cobra.Command{
		Use:   "sim [FILE.toml]",
		Short: "Run flows across a simulated path in virtual time",
		Long: `sim runs the real transport and its congestion controllers across the link model.
A scenario file can describe several hops, rate steps, policers, and flows with
their own start, RTT and direction; conf/sim has examples. Flags override the
file, and those that describe a link apply to its narrowest hop.

Controllers: ` + strings.Join(congestion.Names(), ", ") + ".",
		Example: `  byteclock sim --rate 1G --rtt 30ms --buffer 400kB --loss 1e-3
  byteclock sim --rate 1G --buffer 4MB --cc rapid,cubic -t 30s --html share.html
  byteclock sim --rate 100M --mtu 1500 --slot 4ms --jitter 1ms --loss 1% --loss-run 20
  byteclock sim conf/sim/table-8.5.toml --cross smooth --cc rapid`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			return cli.Arguments("FILE.toml")(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), a, args) },
	}
	flags := cmd.Flags()
	flags.Var(&o.Rate, "rate", "wire rate of the link")
	flags.DurationVar(&o.RTT, "rtt", 30*time.Millisecond, "round-trip time of every flow")
	flags.Var(&o.Buffer, "buffer", "size of the drop-tail queue")
	flags.Var((*cli.Chance)(&o.Loss), "loss", "`chance` that a data packet is lost, such as 1e-3 or 0.1%")
	flags.StringVar(&o.Cross, "cross", "none", "`pattern` of cross traffic: none, cbr, smooth, bursty or web")
	flags.Var(&o.CrossRate, "cross-rate", "mean wire rate of the cross traffic (default a quarter of --rate)")
	flags.DurationVar(&o.Coalesce, "coalesce", 0, "the receivers' interrupt coalescing, such as 120us")
	flags.IntVar(&o.MTU, "mtu", 9000, "largest IP packet, in `bytes`")
	flags.StringVar(&o.cc, "cc", congestion.Default, "controller `names`, with commas between: one flow for each")
	flags.StringVar(&o.share, "share", "fair", "`mode` of the rapid flows: fair or background")
	flags.Var(&o.maxRate, "max-rate", "cap on each flow's wire rate")
	flags.VarP((*cli.Seconds)(&o.Time), "time", "t", "virtual time to run for")
	flags.Var((*cli.Seconds)(&o.Interval), "interval", "step of --json-stream and of the plots (default a hundredth of -t)")
	flags.Uint64Var(&o.Seed, "seed", 0, "`number` that fixes the result")
	o.rough.Add(flags)
	addHostFlags(flags, "sender", &o.Sender)
	addHostFlags(flags, "receiver", &o.Receiver)
	for _, name := range []string{"cross-rate", "max-rate"} {
		flags.Lookup(name).DefValue = ""
	}
	a.AddFlags(cmd, cli.HTMLFlag|cli.StreamFlag)
	return cmd
}

func (o *simOptions) run(ctx context.Context, a *cli.App, files []string) error {
	var scenario sim.Scenario
	if len(files) > 0 {
		if err := tomlfile.Load(files[0], &scenario); err != nil {
			return err
		}
	}
	if err := o.override(a, &scenario); err != nil {
		return err
	}
	var each func(sim.Period)
	if a.Stream {
		each = func(p sim.Period) { a.Interval(newSimPeriod(p, scenario.Flows)) }
	}
	result, err := sim.Run(ctx, scenario, each)
	if err != nil {
		return err
	}
	return a.Print(newSimResult(result))
}

func (o *simOptions) override(a *cli.App, s *sim.Scenario) error {
	// A scenario takes zero for its default, which is not what a flag of zero asks for.
	for name, zero := range map[string]bool{"rate": o.Rate == 0, "rtt": o.RTT == 0, "buffer": o.Buffer == 0, "mtu": o.MTU == 0, "time": o.Time == 0} {
		if zero {
			return cli.Usagef("--%s must be above zero", name)
		}
	}
	hop := s.Bottleneck()
	if a.Given("loss") && o.Loss == 0 {
		hop.LossRun = 0
	}
	if a.Given("cross") && strings.EqualFold(o.Cross, "none") {
		hop.CrossRate = 0
	}
	pathflags.Take(a, "rate", &hop.Rate, o.Rate)
	pathflags.Take(a, "buffer", &hop.Buffer, o.Buffer)
	pathflags.Take(a, "loss", &hop.Loss, o.Loss)
	pathflags.Take(a, "cross", &hop.Cross, strings.ToLower(o.Cross))
	pathflags.Take(a, "cross-rate", &hop.CrossRate, o.CrossRate)
	pathflags.Take(a, "rtt", &s.RTT, o.RTT)
	pathflags.Take(a, "coalesce", &s.Coalesce, o.Coalesce)
	pathflags.Take(a, "mtu", &s.MTU, o.MTU)
	pathflags.Take(a, "time", &s.Time, o.Time)
	pathflags.Take(a, "interval", &s.Interval, o.Interval)
	pathflags.Take(a, "seed", &s.Seed, o.Seed)
	takeHost(a, "sender", &s.Sender, o.Sender)
	takeHost(a, "receiver", &s.Receiver, o.Receiver)
	if err := cmp.Or(o.rough.Apply(a, s), o.overrideFlows(a, s)); err != nil {
		return err
	}
	return pathflags.Blame(s.Validate())
}

func (o *simOptions) overrideFlows(a *cli.App, s *sim.Scenario) error {
	if _, err := congestion.New(congestion.Default, congestion.Options{Share: congestion.Share(o.share)}); err != nil {
		return cli.Usagef("--share: %v", err)
	}
	if a.Given("cc") || len(s.Flows) == 0 {
		// The file's flows keep their times and routes, in order.
		names := strings.Split(strings.ToLower(o.cc), ",")
		s.Flows = append(s.Flows, make([]sim.Flow, len(names))...)[:len(names)]
		for i, name := range names {
			if name = strings.TrimSpace(name); name == "" {
				return cli.Usagef("--cc %q has an empty name; write one name for each flow, as in rapid,cubic", o.cc)
			}
			if f := &s.Flows[i]; cmp.Or(f.CC, congestion.Default) != name {
				f.Share, f.Tau, f.Eta, f.Gamma, f.Train, f.NoBASS = "", 0, 0, 0, 0, false
			}
			s.Flows[i].CC = name
		}
	}
	for i := range s.Flows {
		f := &s.Flows[i]
		if f.CC = cmp.Or(f.CC, congestion.Default); f.CC == congestion.Default {
			pathflags.Take(a, "share", &f.Share, o.share)
		}
		pathflags.Take(a, "rtt", &f.RTT, 0)
		pathflags.Take(a, "max-rate", &f.MaxRate, o.maxRate)
	}
	return nil
}
