package main

import (
	"cmp"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/byteclock/byteclock/conf"
	"github.com/byteclock/byteclock/internal/keyfile"
	"github.com/byteclock/byteclock/internal/setting"
	"github.com/byteclock/byteclock/internal/tomlfile"
	"github.com/byteclock/byteclock/transport/congestion"
)

func init() { setting.Controllers = congestion.Names() }

// flagGroup is a set of shared flags. Every command has --json.
type flagGroup uint

const (
	configFlag    flagGroup = 1 << iota // --config; the next five imply it
	keyFlag                             // --key-file
	portFlag                            // --port
	mtuFlag                             // --mtu
	ioFlags                             // --io, --eal, --ip, --gateway, --link-rate, --lcores
	transferFlags                       // --cc, --share, --max-rate
	htmlFlag                            // --html
	streamFlag                          // --json-stream

	// networkFlags are all that opening a port needs.
	networkFlags = portFlag | mtuFlag | ioFlags
)

// addFlags gives a command its shared flags. Call it after adding the
// command's own, which then come first in the help. What a.Shared holds now is
// the default.
func (a *app) addFlags(cmd *cobra.Command, groups flagGroup) {
	flags := cmd.Flags()
	for _, shared := range []struct {
		group                      flagGroup
		name, kind, initial, usage string
	}{
		{transferFlags, "cc", "name", a.CC, "congestion controller: " + strings.Join(setting.Controllers, ", ")},
		{transferFlags, "share", "mode", a.Share, "fair holds its own against TCP; background takes only what is spare"},
		{transferFlags, "max-rate", "rate", "", "cap on the wire rate, such as 500M"},
		{keyFlag, "key-file", "file", "", "pre-shared key, made by keygen"},
		{portFlag, "port", "number", strconv.Itoa(int(a.Port)), "UDP port"},
		{mtuFlag, "mtu", "bytes", cmp.Or(strings.TrimPrefix(strconv.Itoa(a.MTU), "0"), "auto"), "largest IP packet, up to 9000"},
		{ioFlags, "io", "name", a.IO, "packet back end: udp or dpdk"},
		{ioFlags, "eal", "args", "", "DPDK: EAL arguments; the first port found is used"},
		{ioFlags, "ip", "cidr", "", "DPDK: the port's IP address and prefix length"},
		{ioFlags, "gateway", "ip", "", "DPDK: router for other networks"},
		{ioFlags, "link-rate", "rate", "", "wire rate of the link, for a port that does not know its own"},
		{ioFlags, "lcores", "count", "auto", "DPDK: cores for the packet loops: 0, 1, 2 or auto"},
	} {
		if groups&shared.group != 0 {
			flags.VarP(&sharedValue{&a.Shared, shared.name, shared.kind, shared.initial}, shared.name, a.shorthands[shared.name], shared.usage)
		}
	}
	for name, words := range map[string][]string{"cc": setting.Controllers, "share": {"fair", "background"}, "io": backEnds} {
		_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp)) // the command may lack it
	}
	if groups&^(htmlFlag|streamFlag) != 0 {
		flags.StringVar(&a.configPath, "config", "", "TOML configuration `file`")
	}
	if groups&htmlFlag != 0 {
		flags.StringVar(&a.html, "html", "", "also write a report with plots to this `file`")
	}
	if groups&streamFlag != 0 {
		flags.BoolVar(&a.stream, "json-stream", false, "print one JSON line for each interval, then one with the result")
	}
}

// sharedValue is one of the shared settings as a flag.
type sharedValue struct {
	settings         *setting.Shared
	name, kind, text string
}

func (v *sharedValue) String() string { return v.text }
func (v *sharedValue) Type() string   { return v.kind }

func (v *sharedValue) Set(text string) error {
	v.text = text
	return v.settings.Set(v.name, text)
}

// seconds is a flag for a time, such as -t. A bare number counts seconds, as in
// iperf3. Use it as flags.VarP((*seconds)(&d), ...).
type seconds time.Duration

func (*seconds) Type() string { return "time" }

func (s *seconds) String() string {
	if *s == 0 {
		return ""
	}
	return time.Duration(*s).String()
}

func (s *seconds) Set(text string) error {
	if _, err := strconv.ParseFloat(text, 64); err == nil {
		text += "s"
	}
	d, err := tomlfile.ParseDuration(text)
	*s = seconds(d)
	return err
}

// chance is a flag for a probability: 0.001, 1e-3 or 0.1%.
type chance float64

func (*chance) Type() string { return "chance" }

func (c *chance) String() string { return strconv.FormatFloat(float64(*c), 'g', -1, 64) }

func (c *chance) Set(text string) error {
	number, inPercent := strings.CutSuffix(text, "%")
	value, err := strconv.ParseFloat(number, 64)
	if inPercent {
		value /= 100
	}
	*c = chance(value)
	return err
}

// resolve fills in the flags that were not given: any of them from its
// BYTECLOCK_ variable, and then the shared ones from the configuration file.
func (a *app) resolve() (err error) {
	a.flags.VisitAll(func(flag *pflag.Flag) {
		name := "BYTECLOCK_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
		text := os.Getenv(name)
		if text == "" || flag.Changed || flag.Name == "help" {
			return
		}
		if bad := flag.Value.Set(text); bad != nil && err == nil {
			err = fmt.Errorf("%s: %w", name, badValue(flag, text, bad))
		}
		flag.Changed = true
	})
	if err != nil {
		return err
	}
	if a.config, err = conf.Load(a.configPath); err != nil {
		return err
	}
	a.fromFile = map[string]bool{}
	for name, text := range a.config.Flags() {
		flag := a.flags.Lookup(name)
		if flag == nil || flag.Changed {
			continue
		}
		if shared, ok := flag.Value.(*sharedValue); ok {
			a.fromFile[name] = true
			if err := shared.Set(text); err != nil {
				return err
			}
		}
	}
	return a.checkHTML()
}

// given reports whether the named flag was set, on the command line, in the
// environment or, for a shared flag, in the configuration file.
func (a *app) given(name string) bool { return a.flags.Changed(name) || a.fromFile[name] }

// key loads --key-file. It returns nil if none was given.
func (a *app) key() (*keyfile.Key, error) {
	if a.KeyFile == "" {
		return nil, nil
	}
	key, err := keyfile.Load(a.KeyFile)
	if err != nil {
		return nil, usageError{err}
	}
	return &key, nil
}
