package cp

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/service"
)

func (j *copyJob) addFlags(flags *pflag.FlagSet) {
	flags.BoolVarP(&j.Recursive, "recursive", "r", false, "copy folders, and keep symbolic links as links")
	flags.BoolVarP(&j.FollowLinks, "copy-links", "L", false, "copy what symbolic links lead to")
	flags.Func("exclude", "leave out names that match this `pattern`, as in rsync; may be repeated", j.addFilter("", false))
	flags.Func("include", "keep names that match this `pattern`, whatever a later --exclude says", j.addFilter("+ ", false))
	flags.Func("exclude-from", "read patterns to exclude from this `file`, one on each line", j.addFilter("", true))
	flags.StringVar(&j.filesFrom, "files-from", "", "copy only the paths in this `file`, which lie within the one SRC")
	flags.BoolVarP(&j.from0, "from0", "0", false, "the lines of those files end in NUL, as from find -print0")
	flags.Func("compare", "`how` to find a file unchanged: by content (the default), or by size and time", j.setCompare)
	flags.BoolVarP(&j.Update, "update", "u", false, "leave a file alone if it is newer than its source")
	flags.BoolVar(&j.IgnoreExisting, "ignore-existing", false, "leave alone whatever has the name already")
	flags.BoolVar(&j.Delete, "delete", false, "after a copy without errors, delete what only the copy's folders have")
	flags.BoolVar(&j.MakePath, "mkpath", false, "make the folders that lead to DEST")
	flags.BoolVar(&j.NoPerms, "no-perms", false, "keep the modes that are there, and let the umask or ACL shape new ones")
	flags.StringVar(&j.manifest, "manifest", "", "write this `file` of sums, for sha256sum -c in the destination")
	flags.Var((*cli.Seconds)(&j.retry), "retry", "reconnect and resume through an outage of up to this `time`")
	flags.IntVar(&j.parallel, "parallel", 1, "stripe the copy over this `number` of sessions, each with its own worker and source port")
	flags.Func("shard", "copy share `K/N` of the files; N jobs with K from 1 to N, or from 0, copy them all", j.setShard)
	flags.BoolVarP(&j.DryRun, "dry-run", "n", false, "list what would be copied or deleted, and change nothing")
	flags.BoolVarP(&j.verbose, "verbose", "v", false, "list each name as it is sent")
	flags.BoolVarP(&j.quiet, "quiet", "q", false, "print only warnings and errors")
}

func (j *copyJob) setCompare(how string) error {
	if how != "content" && how != "time" {
		return fmt.Errorf("%q is neither content nor time", how)
	}
	j.CompareTime = how == "time"
	return nil
}

// setShard takes N as another name for 0, since Slurm and Kubernetes count jobs
// from 0 and GNU parallel from 1.
func (j *copyJob) setShard(text string) error {
	first, second, _ := strings.Cut(text, "/")
	k, badK := strconv.Atoi(first)
	n, badN := strconv.Atoi(second)
	if badK != nil || badN != nil || n < 1 || k < 0 || k > n {
		return fmt.Errorf("%q is not K/N with K from 0 to N, such as 2/8", text)
	}
	j.Shard, j.Shards = k%n, n
	return nil
}

// checkFlags refuses flags that do not fit each other or the arguments.
func (j *copyJob) checkFlags() error {
	if err := j.applyRsyncFlags(); err != nil {
		return err
	}
	toOutput := !j.upload && (j.dest == "-" || j.dest == "/dev/stdout" || isDevice(j.dest))
	switch {
	case j.parallel < 1 || j.parallel > service.MaxGroup:
		return fmt.Errorf("--parallel takes 1 to %d sessions", service.MaxGroup)
	case j.Delete && !j.Recursive:
		return errors.New("--delete needs -r")
	case j.Delete && (j.filesFrom != "" || j.Shards > 0):
		return errors.New("--delete needs the whole tree, so it cannot go with --files-from or --shard; delete in a run of its own, with --compare time")
	case j.filesFrom != "" && (len(j.sources) > 1 || j.readsInput()):
		return errors.New("--files-from needs one folder as SRC, within which its paths lie")
	case j.Shards > 0 && (toOutput || j.readsInput()):
		return errors.New("--shard divides files, not standard input or output")
	case j.manifest != "" && toOutput:
		return errors.New("--manifest lists stored files; pipe the output through sha256sum instead")
	}
	return nil
}
