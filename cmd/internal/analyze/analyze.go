// Package analyze is the analyze command, which estimates bandwidth from saved
// trains or a capture. It reads its input and sends nothing.
package analyze

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/passive"
	"github.com/byteclock/byteclock/cmd/internal/probe"
	"github.com/byteclock/byteclock/internal/capture"
	"github.com/byteclock/byteclock/internal/input"
	"github.com/byteclock/byteclock/internal/suggest"
)

// analyzeOptions are the flags of analyze, and the name of its input.
type analyzeOptions struct {
	name, method, model string
	capacity, despike   bool
	flows               int
}

func Command(a *cli.App) *cobra.Command {
	var o analyzeOptions
	cmd := &cobra.Command{
		Use:   "analyze FILE",
		Short: "Estimate bandwidth from saved probe trains or a packet capture",
		Long: `Read probe trains from a CSV file with the columns train, send_ns, recv_ns and
bytes, as "byteclock probe --save" writes, and estimate the available bandwidth
from each. Or read a pcap or pcapng capture, and estimate from its TCP flows.
FILE may be compressed with gzip, zstd, lz4, xz or bzip2, and "-" is standard
input. All rates are wire rates.`,
		Example: `  byteclock analyze trains.csv
  byteclock analyze --capacity --json pairs.csv.gz
  byteclock analyze --html flows.html upload.pcapng`,
		Args: cli.Arguments("FILE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := suggest.OneOf(o.method, slices.Concat(probe.Methods(), passive.Methods)...); err != nil {
				return cli.Usagef("--method: %w", err)
			}
			in, err := input.Open(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			defer in.Close()
			o.name = in.Name
			if head, _ := in.Peek(4); capture.Detect(head) {
				return analyzeFlows(a, in, o)
			}
			return analyzeTrains(a, in, o)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&o.method, "method", probe.Auto,
		fmt.Sprintf("`name`: %s; for captures, %s", strings.Join(probe.Methods(), ", "), strings.Join(passive.Methods, ", ")))
	flags.BoolVar(&o.despike, "bass", false, "put BASS in front of a single-rate method")
	flags.BoolVar(&o.capacity, "capacity", false, "also estimate the narrow link's capacity, from packet pairs")
	flags.StringVar(&o.model, "model", "", "use this `file` from \"byteclock train\" instead of the built-in model")
	flags.IntVar(&o.flows, "flows", 200, "how many of a capture's largest flows to report")
	a.AddFlags(cmd, cli.HTMLFlag)
	return cmd
}
