package analyze

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/passive"
	"github.com/byteclock/byteclock/estimator/sabes"
	"github.com/byteclock/byteclock/internal/textfile"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// captureHeap makes the collector work harder before the flow table's
	// garbage doubles its bounded size.
	captureHeap = 140 * units.MB
	// maxSABESModel is far above a model's 14 kB.
	maxSABESModel = units.MB
)

func analyzeFlows(a *cli.App, in io.Reader, o analyzeOptions) (err error) {
	switch {
	case !slices.Contains(passive.Methods, o.method):
		return cli.Usagef("--method %s is for probe trains, and %s is a capture; use one of %s", o.method, o.name, strings.Join(passive.Methods, ", "))
	case o.despike:
		return cli.Usagef("--bass is for probe trains, and %s is a capture", o.name)
	case o.flows < 1:
		return cli.Usagef("--flows must be at least 1")
	}
	options := passive.Options{Method: o.method, Flows: o.flows}
	if o.model != "" {
		if options.Model, err = loadSABES(o.model); err != nil {
			return cli.Usagef("--model: %w", err)
		}
	}
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(int64(captureHeap))
	}
	found, err := passive.Analyze(in, options)
	if err != nil {
		// Ctrl-C is how a pipe from tcpdump ends, so what was read is still reported.
		if err = fmt.Errorf("%s: %w", o.name, err); found.Packets == 0 {
			return err
		}
	}
	for _, warning := range found.Warnings {
		a.Notef("warning: %s: %s", o.name, warning)
	}
	return errors.Join(a.Print(newCaptureResult(found, o)), err)
}

func loadSABES(path string) (*sabes.Model, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	model := new(sabes.Model)
	data, err := io.ReadAll(textfile.NewReader(io.LimitReader(file, int64(maxSABESModel)+1)))
	if len(data) > int(maxSABESModel) {
		err = fmt.Errorf("not a SABES model: it is over %v", maxSABESModel)
	}
	if err == nil {
		err = model.UnmarshalJSON(data)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w; make one with \"byteclock train sabes\"", path, err)
	}
	return model, nil
}
