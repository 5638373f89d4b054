// Package cp is the cp command: its arguments, progress and report. The files
// are touched by transport/bulk; this package opens only the standard streams.
package cp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/service"
	"github.com/byteclock/byteclock/engine"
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
}

func Command(a *cli.App) *cobra.Command {
	var job copyJob
	cmd := &cobra.Command{
		Use:   "cp [-r] SRC... DEST",
		Short: "Copy files to or from a server, verified and resumable",
		Long: `Copy files to or from a host that runs "byteclock serve --root". One side is
HOST:PATH or [V6]:PATH, where PATH lies under the server's root and may be empty.
"-" is standard input or output. A folder written as SRC/ means its contents.

A file gets its name only once it is verified and on disk. Files that are there
already, and identical, are skipped. To resume, run the same command again.`,
		Example: `  byteclock cp --key-file lab.key disk.img 192.0.2.1:
  byteclock cp -r --exclude '*.tmp' --key-file lab.key 192.0.2.1:runs/7 .
  byteclock cp --key-file lab.key - '[2001:db8::1]:backup.tar'`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) < 2 {
				return errors.New("cp needs at least one SRC and a DEST")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := job.parse(args); err != nil {
				return cli.Usage(err)
			}
			if err := job.Validate(); err != nil {
				return cli.Usagef("--exclude: %w", err)
			}
			return runCopy(cmd.Context(), a, &job)
		},
	}
	flags := cmd.Flags()
	flags.BoolVarP(&job.Recursive, "recursive", "r", false, "copy folders, and keep symbolic links as links")
	flags.StringArrayVar(&job.Exclude, "exclude", nil, "leave out names that match this `pattern`, as in rsync; may be repeated")
	flags.BoolVarP(&job.DryRun, "dry-run", "n", false, "list what would be copied, and change nothing")
	flags.BoolVarP(&job.verbose, "verbose", "v", false, "list each name as it is sent")
	flags.BoolVarP(&job.quiet, "quiet", "q", false, "print only warnings and errors")
	a.AddFlags(cmd, cli.KeyFlag|cli.NetworkFlags|cli.TransferFlags|cli.HTMLFlag|cli.StreamFlag)
	return cmd
}

// splitRemote reads HOST:PATH as scp does: a colon after a slash is part of a local name.
func splitRemote(arg string) (host, path string) {
	if rest, bracketed := strings.CutPrefix(arg, "["); bracketed {
		if host, path, ok := strings.Cut(rest, "]:"); ok && host != "" && !strings.Contains(host, "/") {
			return host, path
		}
	}
	if host, path, ok := strings.Cut(arg, ":"); ok && host != "" && !strings.Contains(host, "/") {
		return host, path
	}
	return "", arg
}

func (j *copyJob) parse(args []string) error {
	if slices.Contains(args, "") {
		return errors.New("an empty argument names no file")
	}
	last := len(args) - 1
	j.host, j.dest = splitRemote(args[last])
	j.upload = j.host != ""
	for i, arg := range args[:last] {
		host, path := splitRemote(arg)
		switch {
		case j.upload && host != "":
			return fmt.Errorf("%s and %s are both remote; write a local name that has a colon as ./NAME", arg, args[last])
		case !j.upload && host == "":
			return fmt.Errorf("%s and %s are both local; one side must be HOST:PATH, or [V6]:PATH", arg, args[last])
		case !j.upload && i > 0 && host != j.host:
			return fmt.Errorf("the sources are on two hosts, %s and %s; copy from one at a time", j.host, host)
		case j.upload && arg == "-" && last > 1:
			return errors.New("standard input must be the only source")
		}
		j.host, j.sources = cmp.Or(j.host, host), append(j.sources, path)
	}
	if _, host, named := strings.Cut(j.host, "@"); named {
		return fmt.Errorf("the key says who you are, so leave out the user: write %s:PATH", host)
	}
	return nil
}

// openStreams connects "-", and a destination such as /dev/null or a pipe,
// which is written to and never replaced.
func openStreams(a *cli.App, j *copyJob) error {
	switch {
	case j.upload:
		j.Input = os.Stdin
	case j.dest == "-" || j.dest == "/dev/stdout":
		j.Output, a.Stdout = a.Stdout, a.Stderr
	case isDevice(j.dest):
		device, err := os.OpenFile(j.dest, os.O_WRONLY|os.O_APPEND, 0)
		j.Output = device
		return err
	}
	return nil
}

// isDevice follows only the system's own links: any other may have come from a server.
func isDevice(path string) bool {
	info, err := os.Lstat(path)
	if err != nil {
		return false
	}
	descriptor := path == "/dev/stderr" || slices.Contains([]string{"/dev/fd", "/proc/self/fd"}, filepath.Dir(path))
	return descriptor || info.Mode()&(fs.ModeCharDevice|fs.ModeNamedPipe) != 0
}

func runCopy(ctx context.Context, a *cli.App, job *copyJob) error {
	if err := openStreams(a, job); err != nil {
		return err
	}
	c, err := a.Connect(ctx, job.host, 1)
	if err != nil {
		return err
	}
	defer c.Close()
	conn, err := c.Open(ctx, service.Files, nil)
	if err != nil {
		return err
	}
	display := newCopyDisplay(a, job)
	meter := cli.StartMeter(c, []*engine.Conn{conn}, !job.upload, display.interval)
	transfer := bulk.Download
	if job.upload {
		transfer = bulk.Upload
	}
	summary, err := transfer(ctx, conn, job.sources, job.dest, job.Options)
	display.finish()
	result := newCopyResult(job, summary, meter.Finish(func() {
		_ = conn.SetDeadline(time.Now().Add(time.Second))
		_ = conn.Close() // the transfer has had the last word on what arrived
	}))
	result.Names, result.complete = display.names, err == nil
	for _, note := range summary.Notes {
		a.Notef("byteclock: %s", note)
	}
	if len(summary.Problems) > 1 || len(summary.Problems) == 1 && !strings.Contains(fmt.Sprint(err), summary.Problems[0]) {
		for _, problem := range summary.Problems {
			a.Notef("byteclock: %s", problem)
		}
	}
	if cut := ctx.Err() != nil || summary.Failed == 0; err != nil && cut && summary.Bytes > 0 && !job.streams() {
		a.Hint = "Run the same command again to resume."
	}
	return cmp.Or(err, a.Print(result))
}

func (j *copyJob) streams() bool { return j.Output != nil || j.upload && j.sources[0] == "-" }
