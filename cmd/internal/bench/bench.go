// Package bench is the bench command, a timed transfer from memory to memory.
// It touches only its connections to the server.
package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/service"
	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/internal/units"
)

const maxParallel = 128

// iperfFlags says what takes the place of the iperf3 flags that bench lacks.
var iperfFlags = map[string]string{
	"c": "name the server without it: byteclock bench HOST",
	"s": `the server is "byteclock serve"`,
	"u": `bench always uses UDP; "byteclock gen" sends at a fixed rate`,
	"i": "bench reports once a second",
	"J": "use --json",
}

type options struct {
	service.BenchParams
	parallel, workers int
	bidir, ping       bool
}

// Command builds bench.
func Command(a *cli.App) *cobra.Command {
	o := options{BenchParams: service.BenchParams{Duration: 10 * time.Second}}
	cmd := &cobra.Command{
		Use:         "bench HOST",
		Annotations: iperfFlags,
		Short:       "Measure an encrypted memory-to-memory transfer",
		Long: `Send to a host that runs "byteclock serve", or with -R receive from it, and report
the goodput, the loss and the round-trip time. No disk is involved.`,
		Example: `  byteclock bench --key-file lab.key 192.0.2.1
  byteclock bench -R -t 30s -P 4 --cc cubic --key-file lab.key 192.0.2.1
  byteclock bench --bidir --key-file lab.key 192.0.2.1`,
		Args: cli.Arguments("HOST"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), a, args[0]) },
	}
	flags := cmd.Flags()
	flags.VarP((*cli.Seconds)(&o.Duration), "time", "t", "how long to send")
	flags.VarP(&o.Bytes, "bytes", "n", "send this much instead, such as 1GB")
	flags.BoolVarP(&o.Reverse, "reverse", "R", false, "have the server send")
	flags.BoolVar(&o.bidir, "bidir", false, "send and receive at once; implies --ping")
	flags.BoolVar(&o.ping, "ping", false, "also time a separate light flow, idle and under load; it takes one more session")
	flags.IntVarP(&o.parallel, "parallel", "P", 1, "sessions to run at once")
	flags.IntVar(&o.workers, "workers", 0, "workers, each with its own queue (default: one a session, up to half the cores)")
	a.Shorthands = map[string]string{"port": "p", "max-rate": "b", "cc": "C"}
	a.AddFlags(cmd, cli.KeyFlag|cli.SSHFlags|cli.FamilyFlags|cli.NetworkFlags|cli.TransferFlags|cli.HTMLFlag|cli.StreamFlag)
	return cmd
}

func (o *options) check(a *cli.App) error {
	sessions := o.parallel
	if o.bidir {
		sessions, o.ping = 2*o.parallel, o.ping || !a.Given("ping")
	}
	switch {
	case o.parallel < 1 || o.parallel > maxParallel:
		return cli.Usagef("-P must be between 1 and %d", maxParallel)
	case o.workers < 0 || o.workers > sessions:
		return cli.Usagef("--workers must be between 1 and the number of sessions, which -P makes %d", sessions)
	case a.Given("bytes") && a.Given("time"):
		return cli.Usagef("give -t or -n, not both")
	case a.Given("bytes") && o.Bytes < units.Bytes(o.parallel):
		return cli.Usagef("-n must be at least one byte for each session")
	case o.Duration <= 0:
		return cli.Usagef("-t must be more than zero")
	case o.bidir && o.Reverse:
		return cli.Usagef("give -R or --bidir, not both")
	}
	if o.workers == 0 {
		// Half, because the far end of a virtual port or of loopback needs cores too.
		o.workers = min(sessions, max(runtime.NumCPU()/2, 1))
	}
	return nil
}

func (o *options) run(ctx context.Context, a *cli.App, host string) error {
	if err := o.check(a); err != nil {
		return err
	}
	c, err := a.Connect(ctx, host, o.workers)
	if err != nil {
		return err
	}
	defer c.Close()
	var light *pinger
	if o.ping {
		if light, err = startPinger(ctx, a, c); err != nil {
			return err
		}
		defer light.close()
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	t := &test{Client: c, cancel: cancel, parts: o.parts()}
	c.MaxRate /= units.Rate(o.parallel) // a client's cap holds for each of its connections
	if err := t.open(ctx); err != nil {
		if light != nil && errors.Is(err, service.ErrRefused) && strings.Contains(err.Error(), "sessions") {
			err = fmt.Errorf("%w; the light flow takes one, which --ping=false saves", err)
		}
		return err
	}
	if light != nil {
		light.underLoad()
	}
	ways, err := t.run(ctx, a, o.parallel)
	result := newResult(o, ways)
	if light != nil {
		result.Ping = light.finish()
	}
	return cmp.Or(err, a.Print(result))
}

// parts returns what each session is to do: those of one direction, and then any of the other.
func (o *options) parts() (parts []service.BenchParams) {
	ways := []bool{o.Reverse}
	if o.bidir {
		ways = append(ways, true)
	}
	for _, reverse := range ways {
		for i := range units.Bytes(o.parallel) {
			part := service.BenchParams{Reverse: reverse, Duration: o.Duration}
			if o.Bytes > 0 {
				part.Duration, part.Bytes = 0, (o.Bytes+i)/units.Bytes(o.parallel)
			}
			parts = append(parts, part)
		}
	}
	return parts
}

// test is the sessions of one run. The first failure ends them all.
type test struct {
	*cli.Client
	cancel context.CancelCauseFunc
	parts  []service.BenchParams
	conns  []*engine.Conn
}

// each does n things at once.
func (t *test) each(ctx context.Context, n int, f func(i int) error) error {
	var group errgroup.Group
	for i := range n {
		group.Go(func() error {
			if err := f(i); err != nil {
				t.cancel(err)
			}
			return context.Cause(ctx)
		})
	}
	return group.Wait()
}

func (t *test) open(ctx context.Context) error {
	t.conns = make([]*engine.Conn, len(t.parts))
	return t.each(ctx, len(t.parts), func(i int) (err error) {
		t.conns[i], err = t.Open(ctx, service.Bench, t.parts[i])
		return err
	})
}

// run returns a result for each direction, which has that many sessions.
func (t *test) run(ctx context.Context, a *cli.App, parallel int) ([]cli.TransferResult, error) {
	ways := make([]cli.TransferResult, len(t.parts)/parallel)
	return ways, t.each(ctx, len(ways), func(way int) error {
		conns, parts := t.conns[way*parallel:][:parallel], t.parts[way*parallel:]
		show := a.Interval
		if len(ways) > 1 {
			show = func(second cli.Result) { a.Interval(wayInterval{second.(cli.TransferInterval), parts[0].Reverse}) }
		}
		meter := cli.StartMeter(t.Client, conns, parts[0].Reverse, show)
		err := t.each(ctx, parallel, func(i int) error { return parts[i].Run(ctx, conns[i], !parts[i].Reverse) })
		ways[way] = meter.Finish(func() {
			_ = t.each(ctx, parallel, func(i int) error { // every byte is accounted for by now
				_ = conns[i].Close()
				return nil
			})
		})
		return err
	})
}
