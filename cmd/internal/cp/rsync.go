package cp

import (
	"fmt"
	"os"
	"strconv"

	"github.com/spf13/cobra"
)

// rsyncFlags are typed out of habit, and mean something here too.
type rsyncFlags struct{ archive, checksum, bigP bool }

// rsyncAdvice is for flags of rsync and scp that have no such meaning.
var rsyncAdvice = []struct {
	flags  []string
	advice string
}{
	{[]string{"bwlimit"}, "use --max-rate, which counts bits: --bwlimit=1000 is about --max-rate 8M"},
	{[]string{"e", "rsh"}, "use --ssh, and --ssh-command for another command"},
	{[]string{"i", "itemize-changes"}, "use -v to list what is sent, or --key-file for a key"},
	{[]string{"z", "C", "compress"}, "cp does not compress; leave it out"},
	{[]string{"R", "relative"}, "use -r for folders, and --files-from or --mkpath to keep a path"},
	{[]string{"f", "filter", "include-from"}, `use --exclude, --include or --exclude-from, where "+ " before a pattern includes`},
	{[]string{"size-only", "modify-window"}, "use --compare time"},
	{[]string{"append", "append-verify", "inplace"}, "a file that has grown sends only its tail anyway; leave it out"},
	{[]string{"partial-dir", "T", "temp-dir"}, "partial files lie beside their final names; leave it out"},
	{[]string{"timeout", "contimeout"}, "use --retry to outlast an outage"},
	{[]string{"list-only"}, `use "byteclock ls"`},
	{[]string{"del", "delete-before", "delete-during", "delete-excluded"}, "use --delete, which acts after the copy and spares what is excluded"},
	{[]string{"chmod"}, "use --no-perms, or the key's umask on the server"},
	{[]string{"o", "owner", "g", "group", "chown", "numeric-ids", "A", "acls", "X", "xattrs", "H", "hard-links", "D", "devices", "specials"},
		"cp keeps no owners, ACLs, extended attributes, hard links or devices"},
}

func (j *copyJob) addRsyncFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.BoolVarP(&j.rsync.archive, "archive", "a", false, "the same as -r; modes and times are always kept, owners never")
	for _, f := range []struct {
		name, letter string
		value        *bool // nil for what cp does anyway
	}{
		{"checksum", "c", &j.rsync.checksum}, {"partial-progress", "P", &j.rsync.bigP},
		{"delete-after", "", &j.Delete}, {"delete-delay", "", &j.Delete},
		{"perms", "p", nil}, {"times", "t", nil}, {"sparse", "S", nil}, {"links", "", nil}, {"partial", "", nil}, {"progress", "", nil},
		{"stats", "", nil}, {"human-readable", "", nil}, {"fsync", "", nil},
	} {
		if f.value == nil {
			f.value = new(bool)
		}
		flags.BoolVarP(f.value, f.name, f.letter, false, "as in rsync")
		flags.Lookup(f.name).Hidden = true
	}
	flags.VarPF(&helpFlag{rsync: &j.rsync}, "help", "h", "help for cp").NoOptDefVal = "true"
	cmd.Annotations = map[string]string{"l": "-r keeps symbolic links; for a limit on the rate, use --max-rate"}
	for _, row := range rsyncAdvice {
		for _, flag := range row.flags {
			cmd.Annotations[flag] = row.advice
		}
	}
}

// A helpFlag is off beside -a. There -h is rsync's --human-readable, and
// "cp -avh" must not print the help, copy nothing and succeed.
type helpFlag struct {
	on    bool
	rsync *rsyncFlags
}

func (h *helpFlag) Set(text string) (err error) {
	h.on, err = strconv.ParseBool(text)
	return err
}

func (h *helpFlag) String() string { return strconv.FormatBool(h.on && !h.rsync.archive) }
func (*helpFlag) Type() string     { return "bool" }
func (*helpFlag) IsBoolFlag() bool { return true }

func (j *copyJob) applyRsyncFlags() error {
	j.Recursive = j.Recursive || j.rsync.archive && j.filesFrom == "" // as in rsync
	j.CompareTime = j.CompareTime && !j.rsync.checksum
	if _, err := strconv.ParseUint(j.sources[0], 10, 16); err == nil && j.rsync.bigP && j.upload {
		if _, absent := os.Lstat(j.sources[0]); absent != nil {
			return fmt.Errorf("-P is rsync's, not scp's; write --port %s", j.sources[0])
		}
	}
	return nil
}
