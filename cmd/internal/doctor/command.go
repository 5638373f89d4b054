package doctor

import (
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/internal/gcm"
	"github.com/byteclock/byteclock/internal/report"
)

// Command returns "byteclock doctor".
func Command(a *cli.App) *cobra.Command {
	var strict bool
	cmd := &cobra.Command{
		Use:   "doctor [IFACE|PCI-ADDRESS...]",
		Short: "Say what this host can do, and how to fix what it cannot",
		Long: `Check the socket buffers, clocks, interfaces and everything that DPDK needs, and
print the command that fixes each problem. It changes nothing and needs no root.
It looks at the interfaces and NICs named, or else at all that have hardware behind them.`,
		Example: `  byteclock doctor
  byteclock doctor eth1 --strict --json
  byteclock doctor 0000:3b:00.0`,
		Args: cli.Arguments("[IFACE|PCI-ADDRESS...]"),
		RunE: func(_ *cobra.Command, names []string) error {
			program, err := os.Executable()
			if err != nil {
				program = os.Args[0]
			}
			host := Host{Files: os.DirFS("/"), Stamps: DriverStamps, Program: program, DPDK: cli.DPDKRelease}
			host.VectorFits, host.Vector = gcm.VectorFits(), gcm.Vector()
			checks, err := host.Examine(names)
			if err != nil {
				return cli.Usage(err)
			}
			result := doctorResult{Checks: checks}
			for _, check := range checks {
				if check.Status == Problem {
					result.Problems++
				}
			}
			if err := a.Print(result); err != nil || !strict || result.Problems == 0 {
				return err
			}
			return fmt.Errorf("problems found: %d", result.Problems)
		},
	}
	cmd.Flags().BoolVar(&strict, "strict", false, "exit with status 1 if there is a problem")
	return cmd
}

type doctorResult struct {
	Checks   []Check `json:"checks"`
	Problems int     `json:"problems"`
}

func (r doctorResult) Text(w io.Writer) {
	for _, group := range [][2]string{{ForAll, "Every back end"}, {ForSockets, "Sockets"}, {ForBridges, "edge and link"}, {ForDPDK, "DPDK"}} {
		fmt.Fprintln(w, group[1])
		for _, check := range r.Checks {
			if check.For != group[0] {
				continue
			}
			fmt.Fprintf(w, "  %-8s %s: %s\n", check.Status, report.Clean(strings.TrimSpace(check.Device+" "+check.Name)), report.Clean(check.Detail))
			if check.Fix != "" {
				fmt.Fprintf(w, "             %s\n", check.Fix)
			}
		}
	}
	fmt.Fprintf(w, "Problems: %d. Nothing was changed. What is set under /proc or /sys lasts until a reboot.\n", r.Problems)
}
