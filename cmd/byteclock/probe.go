package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/probe"
	"github.com/byteclock/byteclock/internal/service"
	"github.com/byteclock/byteclock/internal/traincsv"
	"github.com/byteclock/byteclock/internal/units"
)

func init() {
	register(probeCommand)
	handlers[service.Probe] = probe.Serve
}

// prober is one run of the probe command.
type prober struct {
	*app
	options            probe.Options
	reverse, watch     bool
	interval, duration time.Duration
	savePath, model    string

	client *client
	saved  *traincsv.Writer
}

func probeCommand(a *app) *cobra.Command {
	p := prober{app: a, interval: time.Second}
	cmd := &cobra.Command{
		Use:   "probe HOST",
		Short: "Measure the bandwidth that a path has free, without flooding it",
		Long: `Send short trains of timed packets to a host that runs "byteclock serve", and
report the available bandwidth with an interval that holds the truth nine times
in ten. It needs no hint of the path's speed. All rates are wire rates.`,
		Example: `  byteclock probe --key-file lab.key 192.0.2.1
  byteclock probe --locate --reverse --key-file lab.key 192.0.2.1
  byteclock probe --watch -t 10m --html week.html --key-file lab.key 192.0.2.1`,
		Args: arguments("HOST"),
		RunE: func(cmd *cobra.Command, args []string) error { return p.run(cmd.Context(), args[0]) },
	}
	flags := cmd.Flags()
	flags.StringVar(&p.options.Method, "method", probe.Auto, "`name`: "+strings.Join(probe.Methods(), ", "))
	flags.BoolVar(&p.options.Despike, "bass", false, "put BASS in front of a single-rate method")
	flags.StringVar(&p.model, "model", "", "`file` from \"byteclock train\", for --method learned")
	flags.BoolVar(&p.options.Capacity, "capacity", false, "also measure the capacity of the narrow link")
	flags.BoolVar(&p.options.Locate, "locate", false, "also find the narrow hop; the sender's own link is hop 1")
	flags.BoolVarP(&p.reverse, "reverse", "R", false, "measure from the server to this host")
	flags.BoolVar(&p.watch, "watch", false, "measure again and again")
	flags.VarP((*seconds)(&p.interval), "interval", "i", "with --watch, the time from one measurement to the next")
	flags.VarP((*seconds)(&p.duration), "time", "t", "with --watch, when to stop (default: at Ctrl-C)")
	flags.Var(&p.options.MaxBytes, "max-bytes", "the most that one measurement sends (default: suits the path)")
	flags.Var((*seconds)(&p.options.MaxTime), "max-time", "the longest that one measurement takes (default: suits the path)")
	flags.StringVar(&p.savePath, "save", "", "write the raw trains to this CSV `file`, for \"byteclock analyze\"")
	a.addFlags(cmd, keyFlag|networkFlags|htmlFlag|streamFlag)
	return cmd
}

func (p *prober) check() (err error) {
	switch {
	case !p.watch && (p.given("interval") || p.given("time")):
		return usagef("-i and -t go with --watch; to bound one measurement, give --max-time")
	case p.interval <= 0 || p.duration < 0:
		return usagef("-i and -t must be more than zero")
	case p.model != "" && (p.reverse || p.options.Method != "learned"):
		return usagef("--model goes with --method learned, and not with --reverse; analyze can apply it to trains kept with --save")
	}
	if err := p.options.Validate(); err != nil {
		return usageError{err}
	}
	p.options.Model, err = loadModel(p.model)
	return err
}

func (p *prober) run(ctx context.Context, host string) (err error) {
	if err := p.check(); err != nil {
		return err
	}
	if p.savePath != "" {
		file, openErr := openOutput("--save", p.savePath)
		if openErr != nil {
			return openErr
		}
		defer func() { err = errors.Join(err, file.Close()) }()
		p.saved = traincsv.NewWriter(file)
	}
	if p.client, err = p.connect(ctx, host, 1); err != nil {
		return err
	}
	defer p.client.close()
	if p.watch {
		return p.watchPath(ctx)
	}
	result, err := p.measure(ctx)
	if result.Available == 0 {
		return err
	}
	return errors.Join(err, p.print(result))
}

func (p *prober) measure(ctx context.Context) (probeResult, error) {
	found, err := probe.Remote(ctx, &p.client.Client, p.options, p.reverse)
	if p.saved != nil && len(found.Trains) > 0 {
		if saveErr := p.saved.Write(found.Trains...); saveErr != nil {
			err = errors.Join(err, fmt.Errorf("%w: %w", errSave, saveErr))
		}
	}
	return p.newResult(found), err
}

var errSave = errors.New("--save")

// loadModel returns nil, the built-in model, for no path.
func loadModel(path string) (*estimator.Model, error) {
	if path == "" {
		return nil, nil
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, usagef("--model: %w", err)
	}
	defer file.Close()
	model := new(estimator.Model)
	stored, err := io.ReadAll(io.LimitReader(file, int64(32*units.MB)))
	if err == nil {
		err = model.UnmarshalBinary(stored)
	}
	if err != nil {
		return nil, usagef("--model %s: %w", path, err)
	}
	return model, nil
}
