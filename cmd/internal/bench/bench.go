// Package bench is the bench command, a timed transfer from memory to memory.
// It touches only its connections to the server.
package bench

import (
	"context"
	"fmt"
	"io"
	"runtime"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/service"
	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/internal/report"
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

func Command(a *cli.App) *cobra.Command {
	params := service.BenchParams{Duration: 10 * time.Second}
	var parallel, workers int
	cmd := &cobra.Command{
		Use:         "bench HOST",
		Annotations: iperfFlags,
		Short:       "Measure an encrypted memory-to-memory transfer",
		Long: `Send to a host that runs "byteclock serve", or with -R receive from it, and report
the goodput, the loss and the round-trip time. No disk is involved.`,
		Example: `  byteclock bench --key-file lab.key 192.0.2.1
  byteclock bench -R -t 30s -P 4 --cc cubic --key-file lab.key 192.0.2.1`,
		Args: cli.Arguments("HOST"),
		RunE: func(cmd *cobra.Command, args []string) error {
			switch {
			case parallel < 1 || parallel > maxParallel:
				return cli.Usagef("-P must be between 1 and %d", maxParallel)
			case workers < 0 || workers > parallel:
				return cli.Usagef("--workers must be between 1 and -P, which is %d", parallel)
			case a.Given("bytes") && a.Given("time"):
				return cli.Usagef("give -t or -n, not both")
			case a.Given("bytes") && params.Bytes < units.Bytes(parallel):
				return cli.Usagef("-n must be at least one byte for each session")
			case params.Duration <= 0:
				return cli.Usagef("-t must be more than zero")
			}
			if workers == 0 {
				// Half, because the far end of a virtual port or of loopback needs cores too.
				workers = min(parallel, max(runtime.NumCPU()/2, 1))
			}
			c, err := a.Connect(cmd.Context(), args[0], workers)
			if err != nil {
				return err
			}
			defer c.Close()
			return run(cmd.Context(), a, c, params, parallel)
		},
	}
	flags := cmd.Flags()
	flags.VarP((*cli.Seconds)(&params.Duration), "time", "t", "how long to send")
	flags.VarP(&params.Bytes, "bytes", "n", "send this much instead, such as 1GB")
	flags.BoolVarP(&params.Reverse, "reverse", "R", false, "have the server send")
	flags.IntVarP(&parallel, "parallel", "P", 1, "sessions to run at once")
	flags.IntVar(&workers, "workers", 0, "workers, each with its own queue (default: one a session, up to half the cores)")
	a.Shorthands = map[string]string{"port": "p", "max-rate": "b", "cc": "C"}
	a.AddFlags(cmd, cli.KeyFlag|cli.NetworkFlags|cli.TransferFlags|cli.HTMLFlag|cli.StreamFlag)
	return cmd
}

func run(ctx context.Context, a *cli.App, c *cli.Client, params service.BenchParams, parallel int) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	c.MaxRate /= units.Rate(parallel) // a client's cap holds for each of its connections
	conns, parts := make([]*engine.Conn, parallel), make([]service.BenchParams, parallel)
	// each does something for every session at once. The first failure ends them all.
	each := func(f func(i int) error) error {
		var group errgroup.Group
		for i := range conns {
			group.Go(func() error {
				if err := f(i); err != nil {
					cancel(err)
				}
				return context.Cause(ctx)
			})
		}
		return group.Wait()
	}
	if err := each(func(i int) (err error) {
		if parts[i] = params; params.Bytes > 0 {
			parts[i].Duration, parts[i].Bytes = 0, (params.Bytes+units.Bytes(i))/units.Bytes(parallel)
		}
		conns[i], err = c.Open(ctx, service.Bench, parts[i])
		return err
	}); err != nil {
		return err
	}
	meter := cli.StartMeter(c, conns, params.Reverse, a.Interval)
	err := each(func(i int) error { return parts[i].Run(ctx, conns[i], !params.Reverse) })
	transfer := meter.Finish(func() {
		_ = each(func(i int) error { // every byte is accounted for by now
			_ = conns[i].Close()
			return nil
		})
	})
	if printErr := a.Print(benchResult{transfer, params.Reverse, parallel}); err == nil {
		return printErr
	}
	return err
}

type benchResult struct {
	cli.TransferResult
	Reverse  bool `json:"reverse"`
	Sessions int  `json:"sessions"`
}

func (r benchResult) headline() string {
	verb := "Sent"
	if r.Reverse {
		verb = "Received"
	}
	line := fmt.Sprintf("%s %s in %.2f s: %s goodput", verb, r.Bytes, r.Seconds, r.Goodput)
	if r.Sessions > 1 {
		line += fmt.Sprintf(", over %d sessions", r.Sessions)
	}
	return line + "."
}

func (r benchResult) Text(w io.Writer) {
	fmt.Fprintln(w, r.headline())
	r.Details(w)
}

func (r benchResult) Page() report.Page {
	page := r.BasePage()
	page.Title, page.Lead = "Benchmark with "+r.Meter.Client.Server.Addr().String(), r.headline()
	return page
}
