// Package edgecmd is the edge command. It opens the two interfaces between
// which engine/edge forwards, and reports on them.
package edgecmd

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/conf"
	"github.com/byteclock/byteclock/engine/edge"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/metrics"
	"github.com/byteclock/byteclock/internal/realtime"
	"github.com/byteclock/byteclock/internal/units"
)

type edgeOptions struct {
	conf.Edge
	duration, interval time.Duration
}

// openDPDKPair is set in a build with DPDK.
var openDPDKPair func(ctx context.Context, a *cli.App, names [2]string) (lan, wan port.Port, err error)

func Command(a *cli.App) *cobra.Command {
	var o edgeOptions
	cmd := &cobra.Command{
		Use:   "edge --lan IFACE --wan IFACE",
		Short: "Share a link among TCP connections and keep its queue short",
		Long: `edge bridges two interfaces in front of a slow link. It lowers the receive window
of each TCP connection to that connection's share, so the link stays full and its
queue empty. Everything else passes untouched. Traffic classes come from --config.
It needs root, and runs until -t has passed or it is stopped.`,
		Example: `  sudo byteclock edge --lan eth1 --wan eth2 --capacity 100M
  sudo byteclock edge --lan eth1 --wan eth2 --capacity 300M --capacity-up 40M --metrics 9464
  sudo byteclock edge --config conf/edge.toml --follow`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := o.resolve(a); err != nil {
				return err
			}
			return o.run(cmd.Context(), a)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&o.LAN, "lan", "", "`interface` towards the hosts; with DPDK, a device's name or index")
	flags.StringVar(&o.WAN, "wan", "", "`interface` towards the link")
	flags.Var(&o.Capacity, "capacity", "wire rate of the link (default: learn it, as with --follow)")
	flags.Var(&o.CapacityUp, "capacity-up", "wire rate from the LAN to the WAN, where it differs")
	flags.BoolVar(&o.Follow, "follow", false, "learn the capacity from the passing flows, up to --capacity")
	flags.BoolVar(&o.ECN, "ecn", false, "hold back the connections that negotiated ECN with marks, in place of windows")
	flags.StringVar(&o.Probe, "probe", "", "measure the capacity against the server on this `host`, up to --capacity")
	flags.Var((*cli.Seconds)(&o.ProbeInterval), "probe-interval", "time between those measurements (default 30s)")
	flags.StringVar(&o.Metrics, "metrics", "", "serve /metrics and /healthz at this `address`; a port alone means loopback")
	flags.VarP((*cli.Seconds)(&o.interval), "interval", "i", "report on the flows this often")
	flags.VarP((*cli.Seconds)(&o.duration), "time", "t", "stop after this long")
	a.AddFlags(cmd, cli.KeyFlag|cli.NetworkFlags|cli.StreamFlag|cli.FamilyFlags)
	for _, name := range []string{"ip", "gateway", "link-rate"} {
		flags.Lookup(name).Hidden = true // A bridge has no address, and keeps no gaps.
	}
	return cmd
}

// resolve takes from the file whatever no flag gave.
func (o *edgeOptions) resolve(a *cli.App) error {
	file := conf.Section[conf.Edge](a.Config)
	o.LAN, o.WAN = cmp.Or(o.LAN, file.LAN), cmp.Or(o.WAN, file.WAN)
	o.Probe, o.Metrics = cmp.Or(o.Probe, file.Probe), cmp.Or(o.Metrics, file.Metrics)
	o.ProbeInterval = cmp.Or(o.ProbeInterval, file.ProbeInterval)
	o.MaxFlows, o.IdleTimeout, o.Classes = file.MaxFlows, file.IdleTimeout, file.Classes
	if !a.Given("capacity") {
		o.Capacity = file.Capacity
	}
	if !a.Given("ecn") {
		o.ECN = file.ECN
	}
	if !a.Given("follow") {
		o.Follow = file.Follow
	}
	o.CapacityUp = cmp.Or(o.CapacityUp, file.CapacityUp, o.Capacity)
	o.Follow = o.Follow || o.Capacity == 0 && o.Probe == ""
	if a.Stream {
		o.interval = cmp.Or(o.interval, time.Second)
	}

	for _, rate := range []units.Rate{o.Capacity, o.CapacityUp} {
		if rate != 0 && rate < 10*units.Kbps {
			return cli.Usagef("a capacity of %v is too small for TCP; give a unit, as in 100M", rate)
		}
	}
	switch {
	case o.LAN == "" || o.WAN == "":
		return cli.Usagef("name both interfaces, as in: byteclock edge --lan eth1 --wan eth2")
	case o.LAN == o.WAN:
		return cli.Usagef("--lan and --wan are both %q; name two different interfaces", o.LAN)
	case o.ProbeInterval < time.Second:
		return cli.Usagef("--probe-interval %v is under a second", o.ProbeInterval)
	case a.IO != "dpdk" && a.Flags.Changed("eal"):
		return cli.Usagef("--eal needs --io dpdk")
	case o.Metrics == "off":
		o.Metrics = ""
	case o.Metrics != "":
		if _, err := metrics.Address(o.Metrics); err != nil {
			return cli.Usage(err)
		}
	}
	if o.Probe == "" {
		return nil
	}
	_, err := a.Key()
	return err
}

func (o *edgeOptions) config() edge.Config {
	config := edge.Config{
		Capacity: [2]units.Rate{edge.Up: o.CapacityUp, edge.Down: o.Capacity},
		Follow:   o.Follow, ECN: o.ECN, MaxFlows: o.MaxFlows, IdleTimeout: o.IdleTimeout,
	}
	for _, c := range o.Classes {
		class := edge.Class{Name: c.Name, Share: float64(c.Share) / 100, MaxRate: c.MaxRate, VLANs: c.VLANs, DSCP: c.DSCP}
		for _, ports := range c.Ports {
			class.Ports = append(class.Ports, edge.PortRange(ports))
		}
		for _, network := range c.Networks {
			class.Networks = append(class.Networks, netip.Prefix(network))
		}
		config.Classes = append(config.Classes, class)
	}
	return config
}

func (o *edgeOptions) run(ctx context.Context, a *cli.App) (err error) {
	controller, err := edge.New(o.config())
	if err != nil {
		return cli.Usage(err)
	}
	lan, wan, err := o.open(ctx, a)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, lan.Close(), wan.Close()) }()
	if o.Metrics != "" {
		server, err := metrics.Listen(o.Metrics, func(s *metrics.Scrape) { collectEdge(s, controller.Stats()) }, nil)
		if err != nil {
			return err
		}
		defer server.Close()
		a.Notef("metrics at http://%v/metrics", server.Addr())
	}

	a.Drains = true
	ctx, cancel := cli.StopAfter(ctx, o.duration)
	defer cancel()
	reporter := edgeReporter{controller: controller, io: lan.Info().IO, start: time.Now()}
	var background sync.WaitGroup
	if o.interval > 0 {
		background.Go(func() { reporter.every(ctx, o.interval, a.Interval) })
	}
	if o.Probe != "" {
		background.Go(func() { o.followProbes(ctx, a, controller) })
		realtime.Sharpen() // The prober spins, so this process must not be real-time.
	} else if a.IO != "dpdk" {
		a.WakePromptly()
	}
	a.Notef("forwarding between %s (LAN) and %s (WAN); connections that are already open pass uncontrolled", o.LAN, o.WAN)
	err = controller.Run(ctx, lan, wan)
	cancel()
	background.Wait()
	return errors.Join(err, a.Print(reporter.total()))
}

func (o *edgeOptions) open(ctx context.Context, a *cli.App) (lan, wan port.Port, err error) {
	switch {
	case a.IO != "dpdk":
		return cli.OpenInterfaces(o.LAN, o.WAN)
	case openDPDKPair == nil:
		return nil, nil, cli.Usagef("--io dpdk: this build has only sockets; scripts/run builds with DPDK")
	}
	return openDPDKPair(ctx, a, [2]string{o.LAN, o.WAN})
}
