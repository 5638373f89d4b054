package training

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/tcpsim"
	"github.com/byteclock/byteclock/internal/report"
)

// maxTrainingFlows keeps the examples within a gigabyte.
const maxTrainingFlows = 50_000

func trainSABESCommand(a *cli.App) *cobra.Command {
	var (
		out   string
		flows int
		seed  uint64
	)
	cmd := &cobra.Command{
		Use:   "sabes",
		Short: "Fit the networks that estimate from TCP captures",
		Long: `Fit the networks of sabes-nn and sabes-kde to simulated TCP flows, and write a
model for "analyze --model". With the default flags this makes the built-in
model again, in about half a minute.`,
		Example: `  byteclock train sabes -o sabes.json`,
		Args:    cli.Arguments(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if flows < 1 || flows > maxTrainingFlows {
				return cli.Usagef("--simulated must be between 1 and %d", maxTrainingFlows)
			}
			return fitSABES(cmd.Context(), a, flows, seed, out)
		},
	}
	cmd.Flags().StringVarP(&out, "output", "o", "sabes.json", "`file` to write the model to")
	cmd.Flags().IntVar(&flows, "simulated", 2500, "how many flows to simulate")
	cmd.Flags().Uint64Var(&seed, "seed", 1, "seed of the simulations")
	return cmd
}

func fitSABES(ctx context.Context, a *cli.App, flows int, seed uint64, out string) (err error) {
	file, err := cli.OpenOutput("--output", out)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	a.Notef("Fitting to %d simulated TCP flows.", flows)
	start := time.Now()
	model, scores, err := tcpsim.TrainSABES(ctx, flows, seed)
	if err != nil {
		return err
	}
	stored, err := model.MarshalJSON()
	if err != nil {
		return err
	}
	if _, err := file.Write(append(stored, '\n')); err != nil {
		return err
	}
	return a.Print(sabesResult{out, time.Since(start).Seconds(), scores})
}

type sabesResult struct {
	File    string         `json:"file"`
	Seconds float64        `json:"seconds"`
	Scores  []tcpsim.Score `json:"scores"`
}

func (r sabesResult) Text(w io.Writer) {
	fmt.Fprintf(w, "Fitted in %.0f s. Use it with --model %s\nMean error on fresh simulated flows, as a share of capacity:\n", r.Seconds, report.ShellWord(r.File))
	for _, score := range r.Scores {
		if score.Estimates > 0 {
			fmt.Fprintf(w, "  %-10s %4.1f%% in %d estimates\n", score.Method, 100*score.Error, score.Estimates)
		}
	}
}
