package cp

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/transport/bulk"
)

// maxListing bounds the memory of a listing, which is held to be sorted.
const (
	maxListing = 1 << 30
	entryCost  = 160
)

// ListCommand builds ls.
func ListCommand(a *cli.App) *cobra.Command {
	var job copyJob
	var long bool
	cmd := &cobra.Command{
		Use:   "ls [-l] [-r] HOST:PATH",
		Short: "List a folder on a server",
		Long: `List a folder under a server's root, or what a wildcard in the last part of PATH
matches. The key needs the right to read. A folder's name ends in a slash.`,
		Example: `  byteclock ls --key-file lab.key 192.0.2.1:
  byteclock ls -l --key-file lab.key '192.0.2.1:runs/*.h5'`,
		Args: cli.Arguments("HOST:PATH"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if host, _ := splitRemote(args[0]); host == "" {
				return cli.Usagef("%s is not HOST:PATH; write HOST: for the server's root", args[0])
			}
			if err := job.parse([]string{args[0], "."}); err != nil {
				return cli.Usage(err)
			}
			if err := job.Validate(); err != nil {
				return cli.Usagef("--exclude: %w", err)
			}
			return runList(cmd.Context(), a, &job, long)
		},
	}
	flags := cmd.Flags()
	flags.BoolVarP(&long, "long", "l", false, "show each name's mode, size in bytes and time")
	flags.BoolVarP(&job.Recursive, "recursive", "r", false, "list the folders within it too")
	flags.StringArrayVar(&job.Exclude, "exclude", nil, "leave out names that match this `pattern`, as in rsync; may be repeated")
	cmd.Annotations = map[string]string{"R": "use -r", "a": "names that begin with a dot are always listed"}
	a.AddFlags(cmd, cli.KeyFlag|cli.SSHFlags|cli.NetworkFlags|cli.FamilyFlags)
	return cmd
}

type listResult struct {
	Entries  []listEntry `json:"entries"`
	Problems []string    `json:"problems"`
	Notes    []string    `json:"notes"`
	long     bool
}

type listEntry struct {
	Name     string `json:"name"`
	Type     string `json:"type"`
	Size     int64  `json:"size"`
	Mode     string `json:"mode"`
	Modified string `json:"modified"`
	Target   string `json:"target,omitempty"`
	modified time.Time
}

func newListEntry(l bulk.Listed) listEntry {
	return listEntry{l.Path, l.Type, l.Size, fmt.Sprintf("%04o", l.Mode), l.Modified.UTC().Format(time.RFC3339Nano), l.Target, l.Modified}
}

func runList(ctx context.Context, a *cli.App, job *copyJob, long bool) error {
	link, err := dial(ctx, a, job.host, 1)
	if err != nil {
		a.SetCause(connectCause(ctx, err))
		return err
	}
	defer link.client.Close()
	defer link.hangUp()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	result, size := listResult{long: long}, 0
	summary, err := bulk.List(ctx, link.stream(), job.sources[0], job.Options, func(l bulk.Listed) {
		if size += entryCost + len(l.Path) + len(l.Target); size > maxListing {
			stop(fmt.Errorf("the listing is over %d GiB; list it in parts", maxListing>>30))
		}
		result.Entries = append(result.Entries, newListEntry(l))
	})
	slices.SortFunc(result.Entries, func(a, b listEntry) int { return strings.Compare(a.Name, b.Name) })
	result.Problems, result.Notes = summary.Problems, summary.Notes
	tell(a, summary, err)
	if err = cmp.Or(err, a.Print(result)); err != nil {
		a.SetCause(cmp.Or(summary.Cause, "other"))
	}
	return err
}

func (r listResult) Text(w io.Writer) {
	for _, e := range r.Entries {
		name := e.Name
		if e.Type == "folder" {
			name += "/"
		}
		if !r.long {
			fmt.Fprintln(w, name)
			continue
		}
		if e.Type == "link" {
			name += " -> " + e.Target
		}
		fmt.Fprintf(w, "%s %14d %s %s\n", e.Mode, e.Size, e.modified.Format(time.DateTime), name)
	}
}
