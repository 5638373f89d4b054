package gencmd

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/rig"
	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/engine/port"
)

type sinkOptions struct {
	gen.Sink
	listen    string
	morePorts []uint
	rx        string
	groups    []string
}

func SinkCommand(a *cli.App) *cobra.Command {
	var o sinkOptions
	cmd := &cobra.Command{
		Use:   "sink",
		Short: "Receive and measure what gen sends",
		Long: `Receive traffic from "byteclock gen" and report, for each flow, its rate, the
packets lost, late and duplicated, the delay variation, and how far the gaps
were from those intended. The two hosts need no common clock. Ctrl-C ends the
run and prints the result.`,
		Example: `  byteclock sink
  byteclock sink -t 30s --html sink.html
  byteclock sink --join 239.1.2.3
  byteclock sink --io dpdk --eal "-a 0000:3b:00.1" --ip 192.0.2.7/24`,
		RunE: func(cmd *cobra.Command, _ []string) error { return o.run(cmd.Context(), a) },
	}
	flags := cmd.Flags()
	flags.VarP((*cli.Seconds)(&o.Duration), "time", "t", "stop after this time (default never)")
	flags.Uint64Var(&o.Count, "count", 0, "stop once this `number` of packets has arrived, or gen's summary says that the rest are lost")
	flags.StringVar(&o.listen, "listen", "", "sockets: receive only on this `address`, which may be a multicast group")
	flags.StringSliceVar(&o.groups, "join", nil, "join these multicast `groups`; on sockets 239.1.2.3%eth1 picks one interface")
	flags.StringVar(&o.rx, "rx", "", "take every frame on this `port`: an interface or, with --io dpdk, a port's number")
	flags.UintSliceVar(&o.morePorts, "more-ports", nil, "sockets: also receive on these `ports`, such as 5001,5002; DPDK takes every port")
	flags.Lookup("more-ports").DefValue = ""
	a.AddFlags(cmd, cli.NetworkFlags|cli.FamilyFlags|cli.HTMLFlag|cli.StreamFlag)
	return cmd
}

func (o *sinkOptions) run(ctx context.Context, a *cli.App) error {
	a.Drains = true
	addresses, err := o.addresses(a)
	if err != nil {
		return err
	}
	groups, err := o.readGroups(addresses[0].Addr())
	if err != nil {
		return err
	}
	ports, err := o.open(ctx, a, addresses, groups)
	defer cli.ClosePorts(ports)
	if err != nil {
		return err
	}
	switch {
	case o.rx != "":
		a.Notef("Listening on %s", ports[0].(*rig.Station).Name)
	case a.IO == "udp":
		for _, g := range groups {
			membership, err := joinGroup(g.addr, g.on)
			if err != nil {
				return err
			}
			defer membership.Close()
		}
		a.Notef("Listening on UDP port %d", addresses[0].Port())
	default:
		a.Notef("Listening on the DPDK port")
	}
	var result sinkResult
	if a.HTML != "" {
		o.Trace = func(i gen.Interval) { result.intervals = append(result.intervals, i) }
	}
	result.Received, err = o.Run(ctx, ports, func(i gen.Interval) { a.Interval(sinkInterval{i}) })
	return errors.Join(err, result.failure(), a.Print(result))
}

// open returns the ports that it did open, also with an error.
func (o *sinkOptions) open(ctx context.Context, a *cli.App, addresses []netip.AddrPort, groups []group) (ports []port.Port, err error) {
	// A raw port takes every frame, but must say that it wants a group's.
	if o.rx != "" || a.IO == "dpdk" && len(groups) > 0 {
		o.rx = cmp.Or(o.rx, "0")
		station, err := rig.Listen(ctx, a, o.rx)
		if err != nil {
			return nil, err
		}
		for _, own := range []netip.Addr{a.IP.Addr(), addresses[0].Addr()} {
			if own.IsValid() && !own.IsUnspecified() {
				station.Host(own, own, 0)
			}
		}
		for _, g := range groups {
			station.Host(g.addr, g.addr, 0)
		}
		return []port.Port{station}, nil
	}
	for _, address := range addresses {
		if address.Addr().IsMulticast() && !address.Addr().IsLinkLocalMulticast() {
			address = netip.AddrPortFrom(address.Addr().WithZone(""), address.Port())
		}
		opened, err := a.OpenPorts(ctx, cli.PortRequest{Listen: address, Raw: true})
		if err != nil {
			return ports, err
		}
		ports = append(ports, opened...)
	}
	return ports, nil
}

func (o *sinkOptions) addresses(a *cli.App) ([]netip.AddrPort, error) {
	first := netip.AddrPortFrom(netip.Addr{}, a.Port)
	if addr, err := netip.ParseAddr(strings.Trim(o.listen, "[]")); err == nil {
		first = netip.AddrPortFrom(addr, a.Port)
	} else if o.listen != "" {
		if first, err = netip.ParseAddrPort(o.listen); err != nil {
			return nil, cli.Usagef("--listen: %q is not an IP address", o.listen)
		}
	}
	if first.Port() == 0 && a.IO == "udp" {
		return nil, cli.Usagef("a sink needs a port from 1 to 65535, so that gen can name it")
	}
	if o.rx != "" && (a.Given("ipv4") || a.Given("ipv6")) {
		return nil, cli.Usagef("-4 and -6 are for sockets; --rx takes every frame")
	}
	first, err := a.ListenOn(first)
	if err != nil {
		return nil, err
	}
	addresses := []netip.AddrPort{first}
	for _, number := range o.morePorts {
		if number == 0 || number > 65535 {
			return nil, cli.Usagef("--more-ports: %d is outside 1 to 65535", number)
		}
		if next := netip.AddrPortFrom(first.Addr(), uint16(number)); a.IO == "udp" && !slices.Contains(addresses, next) {
			addresses = append(addresses, next)
		}
	}
	return addresses, nil
}
