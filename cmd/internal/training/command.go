package training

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
	"github.com/byteclock/byteclock/internal/input"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
)

// maxSimulated keeps a fit within a few gigabytes of memory.
const maxSimulated = 2_000_000

func Command(a *cli.App) *cobra.Command {
	var out string
	var recipe Recipe
	cmd := &cobra.Command{
		Use:   "train [FILE...]",
		Short: "Fit the learned estimators",
		Long: `Fit the trees of the learned estimator to simulated trains, and write a model for
--model. With no arguments this makes the built-in model again.

Each FILE adds your own trains, as CSV. Their true available bandwidth is in a
column available_bps or, for trains.csv, in trains.truth.csv with the columns
train and available_bps. A fifth of them are held back to score the model.`,
		Example: `  byteclock train -o learned.model
  byteclock train -o lab.model lab-trains.csv`,
		Args: cli.Arguments("[FILE...]"),
		RunE: func(cmd *cobra.Command, files []string) error {
			if len(files) > 0 && !a.Given("simulated") {
				recipe.Simulated = BesideOwn
			}
			if recipe.Simulated < 0 || recipe.Simulated > maxSimulated {
				return cli.Usagef("--simulated must be between 0 and %d", maxSimulated)
			}
			return train(cmd.Context(), a, recipe, files, out)
		},
	}
	flags := cmd.Flags()
	flags.StringVarP(&out, "output", "o", "learned.model", "`file` to write the model to")
	flags.IntVar(&recipe.Simulated, "simulated", DefaultTrains, fmt.Sprintf("how many trains to simulate; beside your own, %d", BesideOwn))
	flags.Uint64Var(&recipe.Seed, "seed", 1, "seed of the simulations")
	a.AddCommand(cmd, trainSABESCommand)
	return cmd
}

func train(ctx context.Context, a *cli.App, recipe Recipe, files []string, out string) (err error) {
	for _, path := range files {
		samples, err := readLabelled(ctx, path)
		if err != nil {
			return err
		}
		recipe.Add(samples)
	}
	file, err := cli.OpenOutput("--output", out)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	a.Notef("Fitting to %d simulated trains and %d of yours; this can take a few minutes.", recipe.Simulated, recipe.Fitted())
	start := time.Now()
	model, err := recipe.Fit(ctx)
	if err != nil {
		return err
	}
	stored, err := model.MarshalBinary()
	if err != nil {
		return err
	}
	if _, err := file.Write(stored); err != nil {
		return err
	}
	result := trainResult{File: out, Bytes: units.Bytes(len(stored)), Seconds: time.Since(start).Seconds()}
	result.Scores, result.BuiltinScores = recipe.Check(model), recipe.Check(nil)
	return a.Print(result)
}

func readLabelled(ctx context.Context, path string) (samples []estimator.Sample, err error) {
	in, err := input.Open(ctx, path)
	if err != nil {
		return nil, err
	}
	defer in.Close()
	truthPath := strings.TrimSuffix(strings.TrimSuffix(path, ".gz"), ".csv") + ".truth.csv"
	var truth map[int64]units.Rate
	if file, err := os.Open(truthPath); err == nil {
		defer file.Close()
		if truth, err = traincsv.ReadTruth(file); err != nil {
			return nil, fmt.Errorf("%s: %w", truthPath, err)
		}
	}
	for train, err := range traincsv.Read(in) {
		if err != nil {
			return nil, fmt.Errorf("%s: %w", in.Name, err)
		}
		available, listed := truth[train.ID]
		if train.Available > 0 {
			available = train.Available
		} else if !listed {
			return nil, fmt.Errorf("%s: train %d has no true available bandwidth; give it in a column available_bps, or in %s", in.Name, train.ID, truthPath)
		}
		samples = append(samples, estimator.Sample{Train: train.Probes, Available: available})
	}
	return samples, nil
}

type trainResult struct {
	File          string      `json:"file"`
	Bytes         units.Bytes `json:"bytes"`
	Seconds       float64     `json:"seconds"`
	Scores        Scores      `json:"scores"`
	BuiltinScores Scores      `json:"builtin_scores"`
}

func (r trainResult) Text(w io.Writer) {
	fmt.Fprintf(w, "Wrote %s in %.0f s. Use it with --model %s\n", r.Bytes, r.Seconds, report.ShellWord(r.File))
	line := func(what string, own, builtin *Score) {
		if own != nil {
			fmt.Fprintf(w, "Within 10%% of the truth, on %d %s: %.1f%% (the built-in model: %.1f%%).\n", own.Trains, what, own.All, builtin.All)
		}
	}
	line("fresh simulated trains of every kind", r.Scores.Simulated, r.BuiltinScores.Simulated)
	line("of your trains that were held back", r.Scores.Own, r.BuiltinScores.Own)
}
