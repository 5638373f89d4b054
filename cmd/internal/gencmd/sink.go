package gencmd

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/engine/port"
)

type sinkOptions struct {
	gen.Sink
	listen    string
	morePorts []uint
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
  byteclock sink --io dpdk --eal "-a 0000:3b:00.1" --ip 192.0.2.7/24`,
		RunE: func(cmd *cobra.Command, _ []string) error { return o.run(cmd.Context(), a) },
	}
	flags := cmd.Flags()
	flags.VarP((*cli.Seconds)(&o.Duration), "time", "t", "stop after this time (default never)")
	flags.Uint64Var(&o.Count, "count", 0, "stop once this `number` of packets has arrived")
	flags.StringVar(&o.listen, "listen", "", "sockets: receive only on this `address`")
	flags.UintSliceVar(&o.morePorts, "more-ports", nil, "sockets: also receive on these `ports`, such as 5001,5002; DPDK takes every port")
	flags.Lookup("more-ports").DefValue = ""
	a.AddFlags(cmd, cli.NetworkFlags|cli.HTMLFlag|cli.StreamFlag)
	return cmd
}

func (o *sinkOptions) run(ctx context.Context, a *cli.App) error {
	a.Drains = true
	addresses, err := o.addresses(a)
	if err != nil {
		return err
	}
	var ports []port.Port
	defer func() { cli.ClosePorts(ports) }()
	for _, address := range addresses {
		opened, err := a.OpenPorts(ctx, cli.PortRequest{Listen: address, Raw: true})
		if err != nil {
			return err
		}
		ports = append(ports, opened...)
	}
	if a.IO == "udp" {
		a.Notef("Listening on UDP port %d", addresses[0].Port())
	} else {
		a.Notef("Listening on the DPDK port")
	}
	var result sinkResult
	if a.HTML != "" {
		o.Trace = func(i gen.Interval) { result.intervals = append(result.intervals, i) }
	}
	result.Received, err = o.Run(ctx, ports, func(i gen.Interval) { a.Interval(sinkInterval{i}) })
	return errors.Join(err, a.Print(result))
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
