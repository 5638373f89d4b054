// Package cp is the cp and ls commands: their arguments, progress and report.
// The files are touched by transport/bulk; this package opens only the standard
// streams, the lists that flags name, and the manifest.
package cp

import (
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/transport/bulk"
)

// copyJob is what a cp command line asks for.
type copyJob struct {
	bulk.Options
	host           string
	upload         bool
	sources        []string
	dest           string
	quiet, verbose bool
	retry          time.Duration
	manifest       string
	parallel       int

	filters   []filter
	filesFrom string
	from0     bool
	rsync     rsyncFlags
}

// Command builds cp.
func Command(a *cli.App) *cobra.Command {
	var job copyJob
	cmd := &cobra.Command{
		Use:   "cp [-r] SRC... DEST",
		Short: "Copy files to or from a server, verified and resumable",
		Long: `Copy files to or from a host that runs "byteclock serve --root". One side is
HOST:PATH or [V6]:PATH, where PATH lies under the server's root and may be empty.
With --ssh no server is needed: the side is [USER@]HOST:PATH, as in scp.
"-" is standard input or output. A folder written as SRC/ means its contents.

A file gets its name only once it is verified and on disk. Files that are there
already, and identical, are skipped. To resume, run the same command again.`,
		Example: `  byteclock cp --ssh disk.img alice@server.example.org:images/
  byteclock cp --key-file lab.key disk.img 192.0.2.1:
  byteclock cp -r --exclude '*.tmp' --key-file lab.key 192.0.2.1:runs/7 .
  byteclock cp -r --compare time --delete --retry 1h --key-file lab.key data/ 192.0.2.1:mirror
  byteclock cp --key-file lab.key - '[2001:db8::1]:backup.tar'`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) < 2 {
				return errors.New("cp needs at least one SRC and a DEST")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			err := job.parse(args)
			if err == nil {
				err = job.checkFlags()
			}
			if err == nil {
				err = job.readLists(cmd.Context(), a.Notef)
			}
			if err != nil {
				return cli.Usage(err)
			}
			return runCopy(cmd.Context(), a, &job)
		},
	}
	job.addFlags(cmd.Flags())
	job.addRsyncFlags(cmd)
	a.AddFlags(cmd, cli.KeyFlag|cli.SSHFlags|cli.NetworkFlags|cli.FamilyFlags|cli.TransferFlags|cli.HTMLFlag|cli.StreamFlag)
	return cmd
}
