package cli

import (
	"cmp"
	"errors"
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
	KeyFlag                             // --key-file
	portFlag                            // --port
	MTUFlag                             // --mtu
	IOFlags                             // --io, --link-rate and DPDK's own
	TransferFlags                       // --cc, --share, --max-rate
	HTMLFlag                            // --html
	StreamFlag                          // --json-stream
	FamilyFlags                         // -4, -6
	SSHFlags                            // --ssh, --ssh-command, --ssh-program

	// NetworkFlags are all that opening a port needs.
	NetworkFlags = portFlag | MTUFlag | IOFlags
)

// AddFlags gives a command its shared flags. Call it after adding the
// command's own, which then come first in the help. What a.Shared holds now is
// the default.
func (a *App) AddFlags(cmd *cobra.Command, groups flagGroup) {
	flags := cmd.Flags()
	for _, shared := range []struct {
		group                      flagGroup
		name, kind, initial, usage string
	}{
		{TransferFlags, "cc", "name", a.CC, "congestion controller: " + strings.Join(setting.Controllers, ", ")},
		{TransferFlags, "share", "mode", a.Share, "fair holds its own against TCP; background takes only what is spare"},
		{TransferFlags, "max-rate", "rate", "", "cap on the wire rate, such as 500M"},
		{KeyFlag, "key-file", "file", "", "pre-shared key, made by keygen"},
		{portFlag, "port", "number", strconv.Itoa(int(a.Port)), "UDP port"},
		{MTUFlag, "mtu", "bytes", cmp.Or(strings.TrimPrefix(strconv.Itoa(a.MTU), "0"), "auto"), "largest IP packet, up to 9000"},
		{IOFlags, "io", "name", a.IO, "packet back end: udp or dpdk"},
		{IOFlags, "eal", "args", "", "DPDK: EAL arguments; the first port found is used"},
		{IOFlags, "ip", "cidr", "", "with DPDK or --tx: the port's IP address and prefix length"},
		{IOFlags, "gateway", "ip", "", "with DPDK or --tx: router for other networks"},
		{IOFlags, "link-rate", "rate", "", "wire rate of the link, for a port that does not know its own"},
		{IOFlags, "lcores", "count", "auto", "DPDK: cores for the packet loops: 0, 1, 2 or auto"},
		{IOFlags, "pacing", "way", "auto", "DPDK: how to make gaps: " + strings.Join(setting.Pacings, ", ")},
		{IOFlags, "timestamps", "source", "auto", "DPDK: what times arrivals: " + strings.Join(setting.StampSources, ", ")},
		{IOFlags, "link-wait", "time", "auto", "DPDK: longest wait for the link, and for ARP; or forever"},
	} {
		if groups&shared.group != 0 {
			flags.VarP(&sharedValue{&a.Shared, shared.name, shared.kind, shared.initial}, shared.name, a.Shorthands[shared.name], shared.usage)
		}
	}
	for name, words := range map[string][]string{"cc": setting.Controllers, "share": {"fair", "background"}, "io": BackEnds, "pacing": setting.Pacings} {
		_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp)) // the command may lack it
	}
	if groups&FamilyFlags != 0 {
		flags.BoolVarP(&a.only4, "ipv4", "4", false, "use only IPv4")
		flags.BoolVarP(&a.only6, "ipv6", "6", false, "use only IPv6")
	}
	if groups&SSHFlags != 0 {
		a.ssh.addFlags(flags)
	}
	if groups&^(HTMLFlag|StreamFlag) != 0 {
		flags.StringVar(&a.ConfigPath, "config", "", "TOML configuration `file`")
	}
	if groups&HTMLFlag != 0 {
		flags.StringVar(&a.HTML, "html", "", "also write a report with plots to this `file`")
	}
	if groups&StreamFlag != 0 {
		flags.BoolVar(&a.Stream, "json-stream", false, "print one JSON line for each interval, then one with the result")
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

// Seconds is a flag for a time, such as -t. A bare number counts seconds, as in
// iperf3. Use it as flags.VarP((*cli.Seconds)(&d), ...).
type Seconds time.Duration

func (*Seconds) Type() string { return "time" }

func (s *Seconds) String() string {
	if *s == 0 {
		return ""
	}
	return time.Duration(*s).String()
}

func (s *Seconds) Set(text string) error {
	if _, err := strconv.ParseFloat(text, 64); err == nil {
		text += "s"
	}
	d, err := tomlfile.ParseDuration(text)
	*s = Seconds(d)
	return err
}

// Chance is a flag for a probability: 0.001, 1e-3 or 0.1%.
type Chance float64

func (*Chance) Type() string { return "chance" }

func (c *Chance) String() string { return strconv.FormatFloat(float64(*c), 'g', -1, 64) }

func (c *Chance) Set(text string) error {
	number, inPercent := strings.CutSuffix(text, "%")
	value, err := strconv.ParseFloat(number, 64)
	if inPercent {
		value /= 100
	}
	*c = Chance(value)
	return err
}

// resolve fills in the flags that were not given: any of them from its
// BYTECLOCK_ variable, and then the shared ones from the configuration file.
func (a *App) resolve() (err error) {
	a.Flags.VisitAll(func(flag *pflag.Flag) {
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
	if a.only4 && a.only6 {
		return errors.New("give -4 or -6, not both")
	}
	if a.Config, err = conf.Load(a.ConfigPath); err != nil {
		return err
	}
	a.fromFile = map[string]bool{}
	for name, text := range a.Config.Flags() {
		flag := a.Flags.Lookup(name)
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

// Given reports whether the named flag was set, on the command line, in the
// environment or, for a shared flag, in the configuration file.
func (a *App) Given(name string) bool { return a.Flags.Changed(name) || a.fromFile[name] }

// Key loads --key-file. It returns nil if none was given.
func (a *App) Key() (*keyfile.Key, error) {
	if a.KeyFile == "" {
		return nil, nil
	}
	key, err := keyfile.Load(a.KeyFile)
	if err != nil {
		return nil, Usage(err)
	}
	return &key, nil
}
