// Package rfc2544 is the rfc2544 command: throughput, latency, loss against load
// and back-to-back frames, for a device between two of this host's ports. It
// touches those ports, through package rig, and the files that its flags name.
package rfc2544

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/rig"
	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/internal/suggest"
	"github.com/byteclock/byteclock/internal/tomlfile"
)

const (
	shortestTrial = 10 * time.Millisecond
	mostRepeats   = 1000
)

type options struct {
	rig.Flags
	settings
	pauses
	sizes, csv string
	tests      []string
}

// Command builds rfc2544.
func Command(a *cli.App) *cobra.Command {
	o := options{settings: settings{full: 10 * time.Second, resolution: 0.005}}
	cmd := &cobra.Command{
		Use:   "rfc2544 --tx PORT --rx PORT",
		Short: "Test a switch or router: throughput, latency, loss and bursts",
		Long: `Send through a device from one port to another. For each frame size, find the
highest rate that it forwards without loss, its latency at that rate, its loss at
each load, and the longest burst that it takes (RFC 2544, sections 26.1 to 26.4).
This overloads the device: run it in a lab, never on a network that is in use.`,
		Example: `  sudo byteclock rfc2544 --tx eth1 --rx eth2 --html switch.html
  sudo byteclock rfc2544 --tx eth1 --rx eth2 --from 10.0.1.2 --to 10.0.2.2 --gateway 10.0.1.1 --sizes 64,imix
  sudo byteclock rfc2544 --io dpdk --eal "-a 0000:3b:00.0 -a 0000:3b:00.1" --tx 0 --rx 1 --bidir --trial 60s`,
		RunE: func(cmd *cobra.Command, _ []string) error { return o.run(cmd.Context(), a) },
	}
	flags := cmd.Flags()
	flags.StringVar(&o.sizes, "sizes", standardSizes, "`list` of frame sizes with their FCS; one may be imix")
	flags.Var((*cli.Chance)(&o.loss), "loss", "`share` of frames that a passing trial may lose, such as 0.1% or 1e-3")
	flags.Var((*cli.Seconds)(&o.full), "trial", "length of the trial that confirms a rate and gives its latency")
	flags.Var((*cli.Seconds)(&o.brief), "search-trial", "length of the other trials (default a quarter of --trial, from 250ms to 2s)")
	flags.Var((*cli.Chance)(&o.resolution), "resolution", "`share` of the rate to which the search narrows")
	flags.StringSliceVar(&o.tests, "tests", []string{"throughput", "latency", "loss", "burst"}, "`list` of tests; throughput and latency are always run")
	flags.IntVar(&o.repeats, "repeats", 1, "`number` of times to find the longest burst, for a mean")
	flags.Var((*cli.Seconds)(&o.wait), "wait", "silence after which missing frames count as lost (default 50ms, or twice the latency)")
	flags.Var((*cli.Seconds)(&o.rest), "rest", "pause between trials, for the device to recover")
	flags.StringVar(&o.csv, "csv", "", "also write the results to this `file`, a row for each size")
	o.Add(flags)
	a.AddFlags(cmd, cli.NetworkFlags|cli.HTMLFlag|cli.StreamFlag)
	return cmd
}

func (o *options) check(a *cli.App) error {
	if !a.Given("search-trial") {
		o.brief = min(max(o.full/4, 250*time.Millisecond), 2*time.Second, o.full)
	}
	switch {
	case o.TX == "" || o.RX == "":
		return cli.Usagef("give --tx and --rx, the ports on the two sides of the device")
	case !(o.loss >= 0 && o.loss < 1):
		return cli.Usagef("--loss must be from 0 to under 100%%; one per cent is 1%% or 0.01")
	case !(o.resolution >= 1e-4 && o.resolution <= 0.1):
		return cli.Usagef("--resolution must be from 0.01%% to 10%%")
	case o.full < shortestTrial:
		return cli.Usagef("--trial must be at least %v", shortestTrial)
	case o.brief < shortestTrial || o.brief > o.full:
		return cli.Usagef("--search-trial must be from %v to the length of --trial, %v", shortestTrial, o.full)
	case o.repeats < 1 || o.repeats > mostRepeats:
		return cli.Usagef("--repeats must be from 1 to %d", mostRepeats)
	}
	for i, test := range o.tests {
		o.tests[i] = strings.ToLower(strings.TrimSpace(test))
		if err := suggest.OneOf(o.tests[i], "throughput", "latency", "loss", "burst"); err != nil {
			return cli.Usagef("--tests: %w", err)
		}
	}
	o.withLoss, o.withBurst = slices.Contains(o.tests, "loss"), slices.Contains(o.tests, "burst")
	return nil
}

func (o *options) run(ctx context.Context, a *cli.App) (err error) {
	if err := cmp.Or(o.check(a), o.Resolve(ctx, a)); err != nil {
		return err
	}
	flow := gen.Flow{Rate: rig.Bits(1)}
	o.ApplyTo(&flow, a)
	if bad := (*tomlfile.Error)(nil); errors.As(flow.Validate(), &bad) {
		return cli.Usagef("--%s: %w", rig.Blame(bad), bad.Err)
	}
	sizes, err := parseSizes(o.sizes, &flow)
	if err != nil {
		return cli.Usagef("--sizes: %w", err)
	}
	var csv io.WriteCloser
	if o.csv != "" {
		if csv, err = cli.OpenOutput("--csv", o.csv); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, csv.Close()) }()
	}
	ports, err := rig.Open(ctx, a, o.TX, o.RX)
	if err != nil {
		return err
	}
	defer ports.Close()
	if o.link = ports.Nominal; o.link == 0 {
		return cli.Usagef("%s does not know the rate of its link; give --link-rate", ports.TX.Name)
	}

	s := &session{settings: o.settings, pauses: o.pauses, rig: ports, bidir: o.Bidir, now: time.Now, say: func(p progress) {
		if a.Stream {
			a.Interval(p)
		} else {
			a.Notef("%s", p)
		}
	}}
	found, err := s.run(ctx, flow, sizes)
	if found == nil {
		return err
	}
	if csv != nil {
		err = errors.Join(err, found.writeCSV(csv))
	}
	return errors.Join(err, a.Print(found))
}
