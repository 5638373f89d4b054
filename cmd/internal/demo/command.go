package demo

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/service"
	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/suggest"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/congestion"
)

// cableEnd makes one host of the demo on DPDK. The file that binds DPDK sets it.
var cableEnd func(local netip.AddrPort, mtu int) (End, func(), error)

func Command(a *cli.App) *cobra.Command {
	config := Config{
		RTT: 4 * time.Millisecond, FileSize: 200 * units.MB, Seed: 1,
		Cross: link.Cross{Pattern: link.Smooth, Rate: 2.5 * units.Gbps},
	}
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Probe an emulated 10G path and move a file across it",
		Long: `Run both ends in one process, joined by an emulated 10G path with cross traffic.
Estimate its available bandwidth, then copy a temporary file and verify it. The
ports, the filler frames, the encryption and the file are real. The wire is a
model with a clock of its own, slower than real time, so the figures do not
depend on this machine. It needs no root, hugepages or network.`,
		Example: `  byteclock demo
  byteclock demo --cross bursty --cross-rate 6G --html demo.html`,
		RunE: func(cmd *cobra.Command, _ []string) error { return runDemo(cmd.Context(), a, config) },
	}
	flags := cmd.Flags()
	flags.Var(&config.FileSize, "size", "of the file")
	flags.DurationVar(&config.RTT, "rtt", config.RTT, "round-trip `time` of the path")
	flags.StringVar((*string)(&config.Cross.Pattern), "cross", string(link.Smooth), "cross traffic's `pattern`: none, cbr, smooth or bursty")
	flags.Var(&config.Cross.Rate, "cross-rate", "cross traffic's mean wire rate")
	flags.Uint64Var(&config.Seed, "seed", config.Seed, "`number` that fixes the cross traffic and the file")
	if cableEnd != nil {
		a.IO = "dpdk"
	}
	a.AddFlags(cmd, cli.MTUFlag|cli.IOFlags|cli.TransferFlags|cli.HTMLFlag)
	// The demo makes its own ports and path.
	for _, name := range demoIgnores {
		flags.Lookup(name).Hidden = true
	}
	return cmd
}

var demoIgnores = []string{"eal", "ip", "gateway", "link-rate", "lcores", "pacing", "timestamps", "link-wait"}

func checkDemo(a *cli.App, config Config) error {
	if err := suggest.OneOf(string(config.Cross.Pattern), "none", "cbr", "smooth", "bursty"); err != nil {
		return cli.Usagef("--cross: %w", err)
	}
	if _, err := service.NewController(a.CC, a.Share); err != nil {
		return cli.Usagef("--cc: %w", err)
	}
	switch {
	case config.Cross.Rate > 0.9*Rate:
		return cli.Usagef("--cross-rate must be at most 9G, to leave some of the %v path", Rate)
	case config.RTT < 0 || config.RTT > 200*time.Millisecond:
		return cli.Usagef("--rtt must be from 0 to 200ms")
	case config.FileSize < 1:
		return cli.Usagef("--size must be at least one byte")
	case a.MTU != 0 && a.MTU < 1280:
		return cli.Usagef("--mtu must be at least 1280 for the demo")
	case a.IO == "dpdk" && cableEnd == nil:
		return cli.Usagef("--io dpdk: this build has only sockets; scripts/run builds with DPDK")
	}
	for _, name := range demoIgnores {
		if a.Flags.Changed(name) {
			a.Notef("The demo makes its own ports and path, and ignores --%s.", name)
		}
	}
	return nil
}

func runDemo(ctx context.Context, a *cli.App, config Config) (err error) {
	if err := checkDemo(a, config); err != nil {
		return err
	}
	if config.Cross.Pattern == link.None || config.Cross.Rate == 0 {
		config.Cross = link.Cross{Pattern: link.None}
	}
	config.MaxRate = a.MaxRate
	config.Stage = func(text string) { a.Notef("%s...", text) }
	config.Controller = func() congestion.Controller {
		controller, _ := service.NewController(a.CC, a.Share) // checked above
		return controller
	}
	mtu, hosts := cmp.Or(a.MTU, packet.MaxMTU), []netip.AddrPort{Client, Server}
	for i, local := range hosts {
		var closeEnd func()
		if a.IO == "dpdk" {
			config.Ends[i], closeEnd, err = cableEnd(local, mtu)
		} else {
			config.Ends[i], closeEnd, err = SocketEnd(hosts[1-i], mtu)
		}
		if err != nil {
			return err
		}
		defer closeEnd()
	}
	start := time.Now()
	run, err := Run(ctx, config)
	if err != nil {
		return err
	}
	if !run.Copy.Verified {
		err = errors.New("the copy differs from the original")
	}
	return errors.Join(a.Print(newDemoResult(run, config, a.CC, time.Since(start))), err)
}
