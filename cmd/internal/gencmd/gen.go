// Package gencmd is the gen and sink commands: their flags, flow files and
// reports. Package engine/gen does the sending and counting, on the ports
// opened here.
package gencmd

import (
	"cmp"
	"context"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/rig"
	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// defaultGenTime bounds a run that nothing else bounds.
const defaultGenTime = 10 * time.Second

type genOptions struct {
	rig.Flags
	// flow holds the flags that describe a flow, which beat the file's keys.
	flow       gen.Flow
	plan       gen.Plan
	wait       time.Duration
	noSummary  bool
	file       string
	withoutGSO bool
}

// Command builds gen.
func Command(a *cli.App) *cobra.Command {
	var o genOptions
	cmd := &cobra.Command{
		Use:   "gen --to IP --rate RATE",
		Short: "Send paced traffic",
		Long: `Send UDP packets at an exact rate, in a chosen pattern, for "byteclock sink" or
any other receiver. Sizes are Ethernet frames with their FCS, and rates are on
the wire: each frame takes its size plus 20 bytes.

With --tx and --rx, send through a device and receive on its other side, for
exact loss and one-way latency. "byteclock rfc2544" searches for its limits.`,
		Example: `  byteclock gen --to 192.0.2.7 --rate 100M --size 1518 -t 10s
  byteclock gen --to 192.0.2.7 --rate 40M --pattern poisson --count 100000
  byteclock gen --to 192.0.2.7 --replay office.pcap
  byteclock gen --flows conf/flows/mixed.toml --to 192.0.2.7
  sudo byteclock gen --tx eth1 --rx eth2 --rate 500M --from 10.1.0.0/16 --html device.html
  byteclock gen --io dpdk --eal "-a 0000:3b:00.0" --ip 192.0.2.1/24 --to 192.0.2.7 --rate 100% --size 64`,
		RunE: func(cmd *cobra.Command, _ []string) error { return o.run(cmd.Context(), a) },
	}
	flags, f := cmd.Flags(), &o.flow
	flags.Var(&f.Rate, "rate", "average on the wire: 100M, 14.88Mpps, 50% of the link, or max")
	flags.Var(&f.Size, "size", "frame with its FCS, 64 to 9018 (default 1518)")
	flags.Uint64Var(&o.plan.Count, "count", 0, "stop after this `number` of packets")
	flags.VarP((*cli.Seconds)(&o.plan.Duration), "time", "t", "stop after this time; 0 is never (default 10s, if nothing else ends the run)")
	flags.StringVar(&f.Pattern, "pattern", "", "`name`: constant (the default), poisson, pareto, chirp, train or imix")
	flags.Var(&f.Burst, "burst", "pareto: mean burst (default 45kB)")
	flags.Var(&f.Peak, "peak", "pareto: rate within a burst (default 4 times --rate)")
	flags.IntVar(&f.Steps, "steps", 0, "chirp, train: `number` of rates (default 15, 4)")
	flags.IntVar(&f.PerStep, "per-step", 0, "chirp, train: `number` of packets at each rate (default 1, 16)")
	flags.Float64Var(&f.Ratio, "ratio", 0, "chirp, train: `factor` from one rate to the next (default 1.2, 1.15)")
	flags.Uint64Var(&o.plan.Seed, "seed", 0, "`number` that fixes the random patterns (default random)")
	addReplayFlags(flags, f)
	flags.StringVar(&o.file, "flows", "", "TOML `file` of flows; a flag applies to them all")
	flags.IntVar(&f.Copies, "copies", 0, "send this `number` of such flows, each at --rate")
	o.Add(flags)
	flags.Var((*cli.Seconds)(&o.wait), "wait", "with --rx: silence after which missing frames count as lost (default 2s)")
	flags.Var(&catchUp{&o.plan.CatchUp}, "catch-up", "longest delay that is made up with a burst: a `time`, 0 or all")
	flags.BoolVar(&o.noSummary, "no-summary", false, "do not end with the few packets that tell a sink how many were sent")
	flags.BoolVar(&o.withoutGSO, "no-gso", false, "sockets: never merge packets that are due together into one send")
	a.AddFlags(cmd, cli.FamilyFlags|cli.NetworkFlags|cli.HTMLFlag|cli.StreamFlag)
	return cmd
}

func (o *genOptions) run(ctx context.Context, a *cli.App) error {
	if !a.Given("seed") {
		o.plan.Seed = uint64(rand.Uint32())
	}
	plan, err := o.makePlan(ctx, a)
	if err != nil {
		return err
	}
	if err := loadReplays(ctx, &plan); err != nil {
		return err
	}
	if o.TX != "" {
		return o.runOnRig(ctx, a, plan)
	}
	if a.IO == "dpdk" && !a.IP.IsValid() && slices.ContainsFunc(plan.Flows, func(f gen.Flow) bool { return f.To.IsValid() && f.DstMAC == "" }) {
		return cli.Usagef("give the DPDK port an address with --ip, so that it can ask for the next hop, or name that with --dst-mac")
	}
	request := cli.PortRequest{Raw: true, NoGSO: o.withoutGSO}
	if request.Peer, err = checkRoutes(ctx, a, plan); err != nil {
		return err
	}
	ports, err := a.OpenPorts(ctx, request)
	if err != nil {
		return err
	}
	defer cli.ClosePorts(ports)
	plan.NominalRate = nominalRate(ports[0])
	generator, err := gen.New(plan, ports[0].Info())
	if err != nil {
		return cli.Usage(err)
	}
	return send(ctx, a, generator, ports[0], plan.Seed)
}

// nominalRate returns the speed that a virtual NIC claims, or zero.
func nominalRate(p port.Port) units.Rate {
	if nic, ok := p.(interface{ NominalRate() units.Rate }); ok {
		return nic.NominalRate()
	}
	return 0
}

func send(ctx context.Context, a *cli.App, generator *gen.Generator, p port.Port, seed uint64) error {
	for _, note := range generator.Notes() {
		a.Notef("Note: %s.", note)
	}
	sent, err := generator.Run(ctx, p, func(i gen.Interval) { a.Interval(genInterval{i}) })
	if sent.Flows == nil {
		return err
	}
	return printSent(a, genResult{sent, seed}, err)
}

// checkRoutes refuses what it can before the real port opens, since a DPDK port
// may wait long for its link and each of a socket's routes has its own MTU. It
// returns the destination with the largest.
func checkRoutes(ctx context.Context, a *cli.App, plan gen.Plan) (roomiest netip.Addr, err error) {
	if a.IO != "udp" {
		if a.LinkRate > 0 && plan.Flows[0].Replay == "" {
			err = refuse(plan, port.Info{IO: a.IO, MTU: packet.MaxMTU, LinkRate: a.LinkRate})
		}
		// Any peer makes the port wait for its link; a replay may have none.
		return cmp.Or(plan.Flows[0].To, netip.IPv4Unspecified()), err
	}
	routes := map[netip.Addr]gen.Plan{}
	for _, flow := range plan.Flows {
		routes[flow.To] = gen.Plan{Flows: append(routes[flow.To].Flows, flow)}
	}
	if len(routes) == 1 {
		return plan.Flows[0].To, nil
	}
	largest := 0
	for to, part := range routes {
		ports, err := a.OpenPorts(ctx, cli.PortRequest{Peer: to})
		if err != nil {
			return to, err
		}
		info := ports[0].Info()
		part.NominalRate = nominalRate(ports[0])
		cli.ClosePorts(ports)
		if err := refuse(part, info); err != nil {
			return to, cli.Usagef("to %v: %w", to, err)
		}
		if info.MTU > largest {
			largest, roomiest = info.MTU, to
		}
	}
	return roomiest, nil
}

func refuse(plan gen.Plan, info port.Info) error {
	if _, err := gen.New(plan, info); err != nil {
		return cli.Usage(err)
	}
	return nil
}
