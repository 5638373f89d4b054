// Package cli is what every command shares: the flags, the settings behind
// them, the output and the exit status. It opens ports and connections, and is
// the one place that writes to standard output. It imports no command.
package cli

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/byteclock/byteclock/conf"
	"github.com/byteclock/byteclock/internal/setting"
	"github.com/byteclock/byteclock/internal/suggest"
)

// App is what one command runs with: its settings and its output.
type App struct {
	setting.Shared
	*Output
	// Config is the checked file at ConfigPath, or the defaults if there is none.
	Config     *conf.File
	ConfigPath string

	Flags *pflag.FlagSet
	// Shorthands gives shared flags a letter, if it is set before AddFlags.
	Shorthands map[string]string
	// NeedsUDP keeps --ssh from carrying the data itself, which would say nothing of the path.
	NeedsUDP bool
	// fromFile names the shared flags that the configuration file set.
	fromFile     map[string]bool
	only4, only6 bool
	ssh          sshSettings
}

// Builder makes one command. The App holds its settings by the time it runs.
type Builder func(*App) *cobra.Command

// Root returns the tree of commands, to be inspected rather than run.
func Root(commands []Builder) *cobra.Command {
	return newRoot(commands, &Output{Stdout: io.Discard, Stderr: io.Discard})
}

// AddCommand gives parent a subcommand.
func (a *App) AddCommand(parent *cobra.Command, build Builder) {
	parent.AddCommand(newCommand(build, a.Output))
}

func newRoot(commands []Builder, out *Output) *cobra.Command {
	var showVersion bool
	root := &cobra.Command{
		Use:   "byteclock",
		Short: "Generate paced traffic, measure paths and move files",
		Long: `byteclock sends packets with exact gaps and stamps them on arrival. With that it
generates traffic, measures the bandwidth that a path has free, and moves files
at that rate without filling queues.`,
		Example: `  byteclock demo
  byteclock keygen lab.key
  byteclock serve --key-file lab.key --root /srv/data
  byteclock probe --key-file lab.key server.example.org`,
		SilenceErrors: true,
		SilenceUsage:  true,
		Args:          knownCommand,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if showVersion {
				out.started = true
				return out.Print(buildVersion())
			}
			if !out.JSON {
				cmd.SetOut(out.Stderr)
				_ = cmd.Help()
			}
			return errors.New("name a command")
		},
	}
	root.SetOut(out.Stdout)
	root.SetErr(out.Stderr)
	root.SetFlagErrorFunc(explainFlag)
	root.Flags().BoolVarP(&showVersion, "version", "V", false, "print the version, commit and back ends")
	root.PersistentFlags().BoolVar(&out.JSON, "json", false, "print the result, or the error, as one JSON object")
	for _, build := range commands {
		root.AddCommand(newCommand(build, out))
	}
	root.InitDefaultCompletionCmd()
	root.InitDefaultHelpCmd()
	for name, example := range map[string]string{
		"completion": "  source <(byteclock completion bash)",
		"help":       "  byteclock help probe",
	} {
		if builtIn, _, err := root.Find([]string{name}); err == nil {
			builtIn.Example = example
		}
	}
	return root
}

// newCommand has the command's settings resolved before it runs.
func newCommand(build Builder, out *Output) *cobra.Command {
	a := &App{Shared: setting.Defaults(), Output: out}
	cmd := build(a)
	if cmd.Args == nil {
		cmd.Args = Arguments()
	}
	a.Flags = cmd.Flags()
	a.Flags.SortFlags = false
	a.Flags.VisitAll(func(flag *pflag.Flag) {
		// A size or rate of zero means "not given", and is no default to show.
		if flag.DefValue == "0 B" || flag.DefValue == "0 b/s" {
			flag.DefValue = ""
		}
	})
	run := cmd.RunE
	cmd.PersistentPreRunE = func(*cobra.Command, []string) error { return a.resolve() }
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		out.started = true
		return run(cmd, args)
	}
	return cmd
}

// Arguments accepts exactly the named arguments, and names what is missing.
// A name in brackets is optional, and one that ends in "..." repeats.
func Arguments(names ...string) cobra.PositionalArgs {
	required := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return name[0] == '[' })
	repeats := strings.Contains(strings.Join(names, ""), "...")
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < len(required) {
			return fmt.Errorf("missing %s; usage: %s", strings.Join(required[len(args):], " "), cmd.UseLine())
		}
		if len(args) > len(names) && !repeats {
			return fmt.Errorf("unexpected argument %q; usage: %s", args[len(names)], cmd.UseLine())
		}
		return nil
	}
}

func knownCommand(root *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	if args[0] == "version" {
		return errors.New(`unknown command "version"; did you mean --version?`)
	}
	var names []string
	for _, cmd := range root.Commands() {
		if slices.Contains(cmd.SuggestFor, args[0]) {
			return fmt.Errorf("unknown command %q; did you mean %q?", args[0], cmd.Name())
		}
		if cmd.IsAvailableCommand() {
			names = append(names, cmd.Name())
		}
	}
	return fmt.Errorf("unknown command %q; %s", args[0], suggest.Hint(args[0], names))
}

// explainFlag adds the nearest name to an unknown flag, and drops Go's parser
// jargon from a bad value. A command's annotations give advice for the flags of
// other tools, by name.
func explainFlag(cmd *cobra.Command, err error) error {
	if invalid := (*pflag.InvalidValueError)(nil); errors.As(err, &invalid) {
		return fmt.Errorf("--%s: %w", invalid.GetFlag().Name, badValue(invalid.GetFlag(), invalid.GetValue(), invalid.Unwrap()))
	}
	// In "byteclock prob --capacity" the mistake is the command, not the flag.
	if mistyped := knownCommand(cmd, cmd.Flags().Args()); mistyped != nil && !cmd.HasParent() {
		return mistyped
	}
	var unknown *pflag.NotExistError
	if !errors.As(err, &unknown) {
		return err
	}
	typed := unknown.GetSpecifiedName()
	if short := unknown.GetSpecifiedShortnames(); short != "" {
		typed = short
	}
	if advice := cmd.Annotations[typed]; advice != "" {
		return fmt.Errorf("%w; %s", err, advice)
	}
	if len(typed) == 1 {
		return err
	}
	var names []string
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if !flag.Hidden {
			names = append(names, flag.Name)
		}
	})
	if name := suggest.Nearest(typed, names); name != "" {
		return fmt.Errorf("%w; did you mean --%s?", err, name)
	}
	return err
}

func badValue(flag *pflag.Flag, text string, err error) error {
	switch kind := flag.Value.Type(); {
	case errors.Is(err, strconv.ErrRange):
		return fmt.Errorf("%q is out of range", text)
	case kind == "duration":
		return fmt.Errorf("%q is not a time; give a unit, as in 30ms or 10s", text)
	case !errors.Is(err, strconv.ErrSyntax):
		return err
	case kind == "bool":
		return fmt.Errorf("%q is neither true nor false", text)
	case strings.HasPrefix(kind, "uint"):
		return fmt.Errorf("%q is not a whole number, zero or more", text)
	case strings.HasPrefix(kind, "int"):
		return fmt.Errorf("%q is not a whole number", text)
	}
	return fmt.Errorf("%q is not a number", text)
}
