package probe

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/traincsv"
	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
)

// prober is one run of the probe command.
type prober struct {
	*cli.App
	options            Options
	reverse, watch     bool
	interval, duration time.Duration
	savePath, model    string

	client *cli.Client
	saved  *traincsv.Writer
}

func Command(a *cli.App) *cobra.Command {
	p := prober{App: a, interval: time.Second}
	cmd := &cobra.Command{
		Use:   "probe HOST",
		Short: "Measure the bandwidth that a path has free, without flooding it",
		Long: `Send short trains of timed packets to a host that runs "byteclock serve", and
report the available bandwidth with an interval that holds the truth nine times
in ten. It needs no hint of the path's speed. On a noisy path it sends longer
streams, for up to two seconds; if the evidence is still too little, the first
line says "not reliable". All rates are wire rates.`,
		Example: `  byteclock probe --key-file lab.key 192.0.2.1
  byteclock probe --locate --reverse --key-file lab.key 192.0.2.1
  byteclock probe --watch -t 10m --html week.html --key-file lab.key 192.0.2.1`,
		Args: cli.Arguments("HOST"),
		RunE: func(cmd *cobra.Command, args []string) error { return p.run(cmd.Context(), args[0]) },
	}
	flags := cmd.Flags()
	flags.StringVar(&p.options.Method, "method", Auto, "`name`: "+strings.Join(Methods(), ", "))
	flags.BoolVar(&p.options.Despike, "bass", false, "put BASS in front of a single-rate method")
	flags.StringVar(&p.model, "model", "", "`file` from \"byteclock train\", for --method learned")
	flags.BoolVar(&p.options.Capacity, "capacity", false, "also measure the capacity of the narrow link")
	flags.BoolVar(&p.options.Locate, "locate", false, "also find the narrow hop; the sender's own link is hop 1")
	flags.BoolVarP(&p.reverse, "reverse", "R", false, "measure from the server to this host")
	flags.BoolVar(&p.watch, "watch", false, "measure again and again")
	flags.VarP((*cli.Seconds)(&p.interval), "interval", "i", "with --watch, the time from one measurement to the next")
	flags.VarP((*cli.Seconds)(&p.duration), "time", "t", "with --watch, when to stop (default: at Ctrl-C)")
	flags.Var(&p.options.MaxBytes, "max-bytes", "the most that one measurement sends (default: suits the path)")
	flags.Var((*cli.Seconds)(&p.options.MaxTime), "max-time", "the longest that one measurement takes (default: suits the path)")
	flags.StringVar(&p.savePath, "save", "", "write the raw trains to this CSV `file`, for \"byteclock analyze\"")
	a.NeedsUDP = true
	a.AddFlags(cmd, cli.KeyFlag|cli.NetworkFlags|cli.SSHFlags|cli.FamilyFlags|cli.HTMLFlag|cli.StreamFlag)
	return cmd
}

func (p *prober) check() (err error) {
	switch {
	case !p.watch && (p.Given("interval") || p.Given("time")):
		return cli.Usagef("-i and -t go with --watch; to bound one measurement, give --max-time")
	case p.interval <= 0 || p.duration < 0:
		return cli.Usagef("-i and -t must be more than zero")
	case p.model != "" && (p.reverse || p.options.Method != "learned"):
		return cli.Usagef("--model goes with --method learned, and not with --reverse; analyze can apply it to trains kept with --save")
	}
	if err := p.options.Validate(); err != nil {
		return cli.Usage(err)
	}
	p.options.Model, err = LoadModel(p.model)
	return err
}

func (p *prober) run(ctx context.Context, host string) (err error) {
	if err := p.check(); err != nil {
		return err
	}
	if p.savePath != "" {
		file, openErr := cli.OpenOutput("--save", p.savePath)
		if openErr != nil {
			return openErr
		}
		defer func() { err = errors.Join(err, file.Close()) }()
		p.saved = traincsv.NewWriter(file)
	}
	if p.client, err = p.Connect(ctx, host, 1); err != nil {
		return err
	}
	defer p.client.Close()
	if p.watch {
		return p.watchPath(ctx)
	}
	result, err := p.measure(ctx)
	if result.Available == 0 {
		return err
	}
	return errors.Join(err, p.Print(result))
}

func (p *prober) measure(ctx context.Context) (probeResult, error) {
	found, err := Remote(ctx, &p.client.Client, p.options, p.reverse)
	if p.saved != nil && len(found.Trains) > 0 {
		if saveErr := p.saved.Write(found.Trains...); saveErr != nil {
			err = errors.Join(err, fmt.Errorf("%w: %w", errSave, saveErr))
		}
	}
	return p.newResult(found), err
}

var errSave = errors.New("--save")

// largestModel is some sixty times what "byteclock train" writes.
const largestModel = 32 * units.MB

// LoadModel returns nil, the built-in model, for no path.
func LoadModel(path string) (*estimator.Model, error) {
	if path == "" {
		return nil, nil
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, cli.Usagef("--model: %w", err)
	}
	defer file.Close()
	model := new(estimator.Model)
	stored, err := io.ReadAll(io.LimitReader(file, int64(largestModel)+1))
	if units.Bytes(len(stored)) > largestModel {
		err = fmt.Errorf("it is over %v, which no model is", largestModel)
	} else if err == nil {
		err = model.UnmarshalBinary(stored)
	}
	if err != nil {
		return nil, cli.Usagef("--model %s: %w", path, err)
	}
	return model, nil
}
