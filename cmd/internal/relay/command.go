package relay

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/pathflags"
	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/units"
)

// longestLinkRTT catches a wrong unit before the delay line eats the memory.
const longestLinkRTT = 10 * time.Second

type linkOptions struct {
	forward, reverse link.Hop
	rtt, duration    time.Duration
	cross            string
	seed             uint64
	spin             bool
	rough            pathflags.Flags
}

// Command returns the link command.
func Command(a *cli.App) *cobra.Command {
	o := linkOptions{forward: link.Hop{Rate: units.Gbps, Buffer: link.DefaultBuffer}}
	cmd := &cobra.Command{
		Use:   "link IFACE_A IFACE_B",
		Short: "Emulate a path between two real interfaces",
		Long: `link bridges two interfaces through the simulator's link model: a rate, a delay,
a buffer, loss, cross traffic, and the faults of rough paths. Rate, delay and
buffer apply both ways; the rest applies from A to B, and the --reverse flags
from B to A. It needs root, and runs until -t has passed or it is stopped.`,
		Example: `  sudo byteclock link eth1 eth2 --rate 1G --rtt 30ms --buffer 400kB --loss 1e-3
  sudo byteclock link veth0 veth1 --rate 100M --cross bursty --cross-rate 40M -t 60s
  sudo byteclock link veth0 veth1 --rate 100M --slot 4ms --reverse-slot 4ms --codel 5ms`,
		Args: cli.Arguments("IFACE_A", "IFACE_B"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), a, args[0], args[1]) },
	}
	flags := cmd.Flags()
	flags.Var(&o.forward.Rate, "rate", "wire rate")
	flags.DurationVar(&o.rtt, "rtt", 30*time.Millisecond, "round-trip time, half of it each way")
	flags.Var(&o.forward.Buffer, "buffer", "size of the drop-tail queue")
	flags.Var((*cli.Chance)(&o.forward.Loss), "loss", "`chance` that a frame from A to B is lost, such as 1e-3 or 0.1%")
	flags.StringVar(&o.cross, "cross", string(link.None), "`pattern` of cross traffic from A to B: none, cbr, smooth or bursty")
	flags.Var(&o.forward.Cross.Rate, "cross-rate", "mean wire rate of the cross traffic (default a quarter of --rate)")
	o.rough.Add(flags)
	flags.Uint64Var(&o.seed, "seed", 1, "`number` that fixes all that is random")
	flags.VarP((*cli.Seconds)(&o.duration), "time", "t", "stop after this long")
	flags.BoolVar(&o.spin, "spin", false, "poll instead of sleeping: exact gaps, for a whole core")
	return cmd
}

func (o linkOptions) config(a *cli.App) (Config, error) {
	cross := &o.forward.Cross
	cross.Pattern = link.Pattern(o.cross)
	switch {
	case o.rtt < 0 || o.rtt > longestLinkRTT:
		return Config{}, cli.Usagef("--rtt %v is not between 0 and %v", o.rtt, longestLinkRTT)
	case o.forward.Buffer <= 0:
		return Config{}, cli.Usagef("--buffer must be above zero, such as 400kB")
	case o.cross == "web":
		return Config{}, cli.Usagef("--cross web exists only in sim; send real TCP through the link, or use cbr, smooth or bursty")
	case cross.Pattern == link.None && cross.Rate != 0:
		return Config{}, cli.Usagef("--cross-rate needs a pattern; add --cross cbr, smooth or bursty")
	}
	o.forward.Delay, o.reverse.Delay, o.reverse.Buffer = o.rtt/2, o.rtt/2, o.forward.Buffer
	config := Config{
		Forward: link.Config{Hops: []link.Hop{o.forward}, Seed: o.seed},
		Reverse: link.Config{Hops: []link.Hop{o.reverse}, Seed: ^o.seed},
		Spin:    o.spin,
	}
	if err := o.rough.Roughen(a, &config.Forward, &config.Reverse); err != nil {
		return config, err
	}
	forward := &config.Forward.Hops[0]
	forward.Cross.Rate = cmp.Or(cross.Rate, forward.Rate/4)
	if err := cmp.Or(config.Forward.Validate(), config.Reverse.Validate()); err != nil {
		return config, cli.Usage(cmp.Or(errors.Unwrap(err), err)) // There is only one hop to name.
	}
	return config, nil
}

func (o linkOptions) run(ctx context.Context, a *cli.App, first, second string) (err error) {
	config, err := o.config(a)
	if err != nil {
		return err
	}
	if first == second {
		return cli.Usagef("both sides are %q; name two different interfaces", first)
	}
	portA, portB, err := cli.OpenInterfaces(first, second)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, portA.Close(), portB.Close()) }()
	path, err := New(portA, portB, config)
	if err != nil {
		return err
	}
	if !o.spin {
		a.WakePromptly()
	}
	a.Drains = true
	ctx, cancel := cli.StopAfter(ctx, o.duration)
	defer cancel()
	a.Notef("emulating %v (wire), RTT %v, between %s and %s", config.Forward.Hops[0].Rate, o.rtt, first, second)
	start := time.Now()
	err = path.Run(ctx)
	return errors.Join(err, a.Print(newLinkResult(path, first, second, time.Since(start))))
}
