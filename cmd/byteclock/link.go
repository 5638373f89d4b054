package main

import (
	"cmp"
	"context"
	"errors"
	"net"
	"time"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/engine/rawsock"
	"github.com/byteclock/byteclock/internal/realtime"
	"github.com/byteclock/byteclock/internal/relay"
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
}

func init() { register(linkCommand) }

func linkCommand(a *app) *cobra.Command {
	o := linkOptions{forward: link.Hop{Rate: units.Gbps, Buffer: link.DefaultBuffer}}
	cmd := &cobra.Command{
		Use:   "link IFACE_A IFACE_B",
		Short: "Emulate a path between two real interfaces",
		Long: `link bridges two interfaces through the simulator's link model: a rate, a delay,
a drop-tail buffer, random loss and cross traffic. Rate, delay and buffer apply
both ways; loss and cross traffic apply from A to B. It needs root, and runs
until -t has passed or it is stopped.`,
		Example: `  sudo byteclock link eth1 eth2 --rate 1G --rtt 30ms --buffer 400kB --loss 1e-3
  sudo byteclock link veth0 veth1 --rate 100M --cross bursty --cross-rate 40M -t 60s`,
		Args: arguments("IFACE_A", "IFACE_B"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), a, args[0], args[1]) },
	}
	flags := cmd.Flags()
	flags.Var(&o.forward.Rate, "rate", "wire rate")
	flags.DurationVar(&o.rtt, "rtt", 30*time.Millisecond, "round-trip time, half of it each way")
	flags.Var(&o.forward.Buffer, "buffer", "size of the drop-tail queue")
	flags.Var((*chance)(&o.forward.Loss), "loss", "`chance` that a frame from A to B is lost, such as 1e-3 or 0.1%")
	flags.StringVar(&o.cross, "cross", string(link.None), "`pattern` of cross traffic from A to B: none, cbr, smooth or bursty")
	flags.Var(&o.forward.Cross.Rate, "cross-rate", "mean wire rate of the cross traffic (default a quarter of --rate)")
	flags.Var(&o.reverse.Rate, "reverse-rate", "wire rate from B to A (default --rate)")
	flags.Var((*chance)(&o.reverse.Loss), "reverse-loss", "`chance` that a frame from B to A is lost")
	flags.Uint64Var(&o.seed, "seed", 1, "`number` that fixes the losses and the cross traffic")
	flags.VarP((*seconds)(&o.duration), "time", "t", "stop after this long")
	flags.BoolVar(&o.spin, "spin", false, "poll instead of sleeping: exact gaps, for a whole core")
	return cmd
}

func (o linkOptions) config() (relay.Config, error) {
	cross := &o.forward.Cross
	cross.Pattern = link.Pattern(o.cross)
	switch {
	case o.rtt < 0 || o.rtt > longestLinkRTT:
		return relay.Config{}, usagef("--rtt %v is not between 0 and %v", o.rtt, longestLinkRTT)
	case o.forward.Buffer <= 0:
		return relay.Config{}, usagef("--buffer must be above zero, such as 400kB")
	case o.cross == "web":
		return relay.Config{}, usagef("--cross web exists only in sim; send real TCP through the link, or use cbr, smooth or bursty")
	case cross.Pattern == link.None && cross.Rate != 0:
		return relay.Config{}, usagef("--cross-rate needs a pattern; add --cross cbr, smooth or bursty")
	}
	cross.Rate = cmp.Or(cross.Rate, o.forward.Rate/4)
	o.forward.Delay, o.reverse.Delay = o.rtt/2, o.rtt/2
	o.reverse.Rate, o.reverse.Buffer = cmp.Or(o.reverse.Rate, o.forward.Rate), o.forward.Buffer
	config := relay.Config{
		Forward: link.Config{Hops: []link.Hop{o.forward}, Seed: o.seed},
		Reverse: link.Config{Hops: []link.Hop{o.reverse}, Seed: ^o.seed},
		Spin:    o.spin,
	}
	if err := cmp.Or(config.Forward.Validate(), config.Reverse.Validate()); err != nil {
		return config, usageError{cmp.Or(errors.Unwrap(err), err)} // There is only one hop to name.
	}
	return config, nil
}

func (o linkOptions) run(ctx context.Context, a *app, first, second string) (err error) {
	config, err := o.config()
	if err != nil {
		return err
	}
	if first == second {
		return usagef("both sides are %q; name two different interfaces", first)
	}
	portA, portB, err := openInterfaces(first, second)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, portA.Close(), portB.Close()) }()
	path, err := relay.New(portA, portB, config)
	if err != nil {
		return err
	}
	if !o.spin {
		a.wakePromptly()
	}
	a.drains = true
	ctx, cancel := stopAfter(ctx, o.duration)
	defer cancel()
	a.notef("emulating %v (wire), RTT %v, between %s and %s", o.forward.Rate, o.rtt, first, second)
	start := time.Now()
	err = path.Run(ctx)
	return errors.Join(err, a.print(newLinkResult(path, first, second, time.Since(start))))
}

// wakePromptly readies the calling goroutine to forward frames between sleeps.
func (a *app) wakePromptly() {
	if err := realtime.Prioritize(); err != nil {
		a.notef("warning: %v; frames will be late when the processors are busy", err)
		realtime.Sharpen()
	}
}

// stopAfter ends the context after d, unless d is zero.
func stopAfter(ctx context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	if d == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, d)
}

// openInterfaces takes a mistyped name for bad usage.
func openInterfaces(first, second string) (a, b port.Port, err error) {
	for _, name := range []string{first, second} {
		if _, err := net.InterfaceByName(name); err != nil {
			return nil, nil, usagef("no interface named %q; `ip link` lists them", name)
		}
	}
	return rawsock.OpenPair(first, second)
}
