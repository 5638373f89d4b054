package serve

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/service"
	"github.com/byteclock/byteclock/conf"
	"github.com/byteclock/byteclock/internal/keyfile"
	"github.com/byteclock/byteclock/internal/tomlfile"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

// setup is a configuration with its keys loaded.
type setup struct {
	conf.Serve
	policy service.Policy
	// warnings are about what works, but is unlikely to be meant.
	warnings []string
}

// load also guards the roots, the keys and the file itself.
func load(a *cli.App, file *conf.File, given conf.Serve) (setup, error) {
	s, policy, err := loadService(a, file, given)
	if err != nil {
		return setup{}, err
	}
	secrets := []string{a.ConfigPath, defaultKeyFile(a, file)}
	for _, key := range s.Keys {
		secrets = append(secrets, string(key.KeyFile))
	}
	for i := range policy.Accounts {
		policy.Accounts[i].PartialMaxAge = s.PartialMaxAge
	}
	warnings := service.GuardFiles(&policy, slices.DeleteFunc(secrets, func(path string) bool { return path == "" }))
	if listen, _ := s.Address(1); s.Open && s.MaxRate == 0 && s.OpenMaxRate == 0 && !listen.Addr().IsLoopback() {
		warnings = append(warnings, "anyone may draw traffic at the full rate of the link; set open_max_rate, or --max-rate")
	}
	if need := units.Bytes(s.MaxSessions) * service.SessionMemory; s.MaxMemory != nil && policy.Memory > 0 && policy.Memory < need {
		warnings = append(warnings, fmt.Sprintf("max_memory holds about %d transfers at once, fewer than max_sessions", policy.Memory/service.SessionMemory))
	}
	return setup{s, policy, warnings}, nil
}

func defaultKeyFile(a *cli.App, file *conf.File) string {
	if a.Flags.Changed("key-file") {
		return a.KeyFile
	}
	return file.Flags()["key-file"]
}

// loadService lays the flags that were given over the file's section, and loads the keys.
func loadService(a *cli.App, file *conf.File, given conf.Serve) (conf.Serve, service.Policy, error) {
	s := conf.Section[conf.Serve](file)
	for flag, override := range map[string]func(){
		"listen": func() { s.Listen = given.Listen }, "root": func() { s.Root = given.Root },
		"read-only": func() { s.ReadOnly = given.ReadOnly }, "open": func() { s.Open = given.Open },
		"allow-tunnel": func() { s.Tunnels = given.Tunnels }, "max-rate": func() { s.MaxRate = given.MaxRate },
		"workers": func() { s.Workers = given.Workers }, "metrics": func() { s.Metrics = given.Metrics },
		"allow-delete": func() { s.Delete = given.Delete },
	} {
		if a.Flags.Changed(flag) {
			override()
		}
	}
	if err := s.Validate(); err != nil {
		return s, service.Policy{}, cli.Usage(err)
	}
	keyFile := defaultKeyFile(a, file)
	policy := service.Policy{MaxRate: s.MaxRate, MaxSessions: s.MaxSessions, MaxTest: s.MaxTestTime, Idle: s.IdleTimeout}
	policy.Memory = sessionBudget(maxMemory(s))
	for i, key := range s.Keys {
		if field, err := addAccount(&policy, key); err != nil {
			return s, policy, blame(a, fmt.Sprintf("serve.keys[%d].%s", i, field), err)
		}
	}
	switch {
	case keyFile != "":
		key := conf.ServeKey{Name: "default", KeyFile: tomlfile.Path(keyFile), Root: s.Root, Delete: s.Delete, Umask: s.Umask, Tunnels: s.Tunnels}
		key.Read, key.Write = s.Root != "", s.Root != "" && !s.ReadOnly
		if field, err := addAccount(&policy, key); err != nil {
			if a.Flags.Changed(strings.ReplaceAll(field, "_", "-")) {
				return s, policy, cli.Usage(err)
			}
			return s, policy, blame(a, strings.Replace(field, "root", "serve.root", 1), err)
		}
	case s.Root != "" || len(s.Tunnels) > 0:
		return s, policy, cli.Usagef(`files and tunnels need a key: make one with "byteclock keygen lab.key", and give --key-file lab.key`)
	}
	if s.Open {
		// Half, so that strangers cannot shut the holders of keys out.
		open := service.Account{Key: transport.Key{Name: "open"}, MaxSessions: (s.MaxSessions + 1) / 2, MaxRate: s.OpenMaxRate}
		policy.Accounts = append(policy.Accounts, open)
	}
	if len(policy.Accounts) == 0 {
		return s, policy, cli.Usagef(`no client could connect: give --key-file (made by "byteclock keygen"), or --open for measurement without a key`)
	}
	return s, policy, nil
}

// blame gives an error the line of a key in the configuration file.
func blame(a *cli.App, key string, err error) error {
	if file, unreadable := tomlfile.Read(a.ConfigPath); unreadable == nil {
		return file.Locate(tomlfile.Invalid(key, "%w", err))
	}
	return cli.Usage(err)
}

// addAccount loads a key and checks its root. With an error it names the field at fault.
func addAccount(policy *service.Policy, key conf.ServeKey) (field string, err error) {
	secret, err := keyfile.Load(string(key.KeyFile))
	if err != nil {
		return "key_file", err
	}
	account := service.Account{
		Key: transport.Key{Name: key.Name, Secret: secret}, Root: string(key.Root), Read: key.Read, Write: key.Write,
		Delete: key.Delete, Umask: os.FileMode(key.Umask), Tunnels: key.Tunnels, MaxRate: key.MaxRate, MaxSessions: key.MaxSessions,
	}
	if account.Keyless() {
		return "key_file", errors.New("a key of all zeros is no secret; make one with \"byteclock keygen\"")
	}
	for _, other := range policy.Accounts {
		if other.Key.Secret == secret {
			return "key_file", fmt.Errorf("%s holds the same key as %q; each name needs its own", key.KeyFile, other.Key.Name)
		}
	}
	if account.Root != "" {
		if err := checkRoot(account.Root); err != nil {
			return "root", err
		}
	}
	policy.Accounts = append(policy.Accounts, account)
	return "", nil
}

func checkRoot(root string) error {
	info, err := os.Stat(root)
	switch {
	case errors.Is(err, os.ErrNotExist):
		return fmt.Errorf("the root %s does not exist", root)
	case err != nil:
		return fmt.Errorf("the root cannot be used: %w", err)
	case !info.IsDir():
		return fmt.Errorf("the root %s is not a folder", root)
	}
	if err := unix.Access(root, unix.R_OK|unix.X_OK); err != nil {
		return fmt.Errorf("the root %s cannot be opened: %w", root, err)
	}
	return nil
}
