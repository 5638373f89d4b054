package conf

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/byteclock/byteclock/internal/metrics"
	"github.com/byteclock/byteclock/internal/suggest"
	"github.com/byteclock/byteclock/internal/tomlfile"
	"github.com/byteclock/byteclock/internal/units"
)

func init() {
	register("serve", func() Serve {
		return Serve{
			MaxSessions: 256, MaxTestTime: 10 * time.Minute, IdleTimeout: 10 * time.Minute,
			DrainTimeout: time.Minute, LogLevel: "info", LogFormat: "auto",
		}
	})
}

const leastMemory = 128 * units.MB

// Serve is the [serve] section; serve.toml explains each key. A zero limit is no limit.
type Serve struct {
	Listen  string `toml:"listen"`
	Workers int    `toml:"workers"`
	Open    bool   `toml:"open"`
	// Root, ReadOnly, Delete, Umask and Tunnels are the rights of the top-level key_file.
	Root     tomlfile.Path `toml:"root"`
	ReadOnly bool          `toml:"read_only"`
	Delete   bool          `toml:"delete"`
	Umask    Umask         `toml:"umask"`
	Tunnels  []string      `toml:"tunnels"`
	Keys     []ServeKey    `toml:"keys"`

	MaxRate units.Rate `toml:"max_rate"`
	// OpenMaxRate caps the sessions without a key together.
	OpenMaxRate units.Rate `toml:"open_max_rate"`
	// MaxMemory is nil where the host's memory is to decide.
	MaxMemory     *units.Bytes  `toml:"max_memory"`
	MaxSessions   int           `toml:"max_sessions"`
	MaxTestTime   time.Duration `toml:"max_test_time"`
	IdleTimeout   time.Duration `toml:"idle_timeout"`
	DrainTimeout  time.Duration `toml:"drain_timeout"`
	PartialMaxAge time.Duration `toml:"partial_max_age"`

	Metrics   string `toml:"metrics"`
	LogLevel  string `toml:"log_level"`
	LogFormat string `toml:"log_format"`
}

// ServeKey is one [[serve.keys]] table: a named key and its rights.
type ServeKey struct {
	Name        string        `toml:"name"`
	KeyFile     tomlfile.Path `toml:"key_file"`
	Root        tomlfile.Path `toml:"root"`
	Read        bool          `toml:"read"`
	Write       bool          `toml:"write"`
	Delete      bool          `toml:"delete"`
	Umask       Umask         `toml:"umask"`
	Tunnels     []string      `toml:"tunnels"`
	MaxRate     units.Rate    `toml:"max_rate"`
	MaxSessions int           `toml:"max_sessions"`
}

// Umask is the permission bits to take from what a key stores.
type Umask fs.FileMode

// UnmarshalTOML implements toml.Unmarshaler. It takes only text, since 27 and 0o27 cannot be told apart once parsed.
func (u *Umask) UnmarshalTOML(value any) error {
	text, _ := value.(string)
	bits, err := strconv.ParseUint(strings.TrimSpace(text), 8, 9)
	if err != nil {
		return errors.New(`expected octal digits in quotes, from "000" to "777", such as "027"`)
	}
	*u = Umask(bits)
	return nil
}

// Address returns where to listen. Listen may leave out the IP address, and the port.
func (s *Serve) Address(defaultPort uint16) (netip.AddrPort, error) {
	host, port, err := net.SplitHostPort(s.Listen)
	if err != nil {
		host, port = strings.Trim(s.Listen, "[]"), strconv.Itoa(int(defaultPort))
	}
	if host == "localhost" {
		host = "127.0.0.1"
	}
	number, badPort := strconv.ParseUint(port, 10, 16)
	addr, badHost := netip.ParseAddr(host)
	if badPort != nil || number == 0 || (badHost != nil && host != "") {
		return netip.AddrPort{}, fmt.Errorf("%q is not an address to listen on; write 192.0.2.1, 192.0.2.1:7447, [::1]:7447 or :7447", s.Listen)
	}
	return netip.AddrPortFrom(addr.Unmap(), uint16(number)), nil
}

// Validate blames the first key whose value makes no sense.
func (s *Serve) Validate() error {
	var badMetrics error
	if s.Metrics != "" && s.Metrics != "off" {
		_, badMetrics = metrics.Address(s.Metrics)
	}
	_, badListen := s.Address(1)
	if err := firstInvalid(
		check{"listen", badListen}, check{"metrics", badMetrics}, check{"tunnels", checkTargets(s.Tunnels)},
		check{"workers", between(s.Workers, 0, 256)}, check{"max_sessions", between(s.MaxSessions, 0, 1<<16)},
		check{"log_level", suggest.OneOf(s.LogLevel, "debug", "info", "warn", "error")},
		check{"log_format", suggest.OneOf(s.LogFormat, "auto", "text", "json")},
	); err != nil {
		return err
	}
	if s.Delete && (s.Root == "" || s.ReadOnly) {
		return tomlfile.Invalid("delete", "deleting needs a root that is not read-only; a named key has its own delete")
	}
	if s.MaxMemory != nil && *s.MaxMemory != 0 && *s.MaxMemory < leastMemory {
		return tomlfile.Invalid("max_memory", "%s is too little; give at least \"128MB\", or 0 for no limit", *s.MaxMemory)
	}
	names := map[string]bool{}
	for i, key := range s.Keys {
		if names[key.Name] {
			return tomlfile.Invalid(fmt.Sprintf("keys[%d].name", i), "another key is named %q", key.Name)
		}
		names[key.Name] = true
	}
	return nil
}

// Validate blames the first key whose value makes no sense.
func (k *ServeKey) Validate() error {
	switch {
	case k.Name == "":
		return tomlfile.Invalid("name", "each key needs a name, for the log and the metrics")
	case k.KeyFile == "":
		return tomlfile.Invalid("key_file", "each key needs a key_file, made by \"byteclock keygen\"")
	case k.Root == "" && (k.Read || k.Write):
		return tomlfile.Invalid("root", "read and write need a root")
	case k.Root != "" && !k.Read && !k.Write:
		return tomlfile.Invalid("root", "a root needs read = true, write = true or both")
	case k.Delete && !k.Write:
		return tomlfile.Invalid("delete", "delete needs write = true")
	}
	return firstInvalid(check{"tunnels", checkTargets(k.Tunnels)}, check{"max_sessions", between(k.MaxSessions, 0, 1<<16)})
}

type check struct {
	key string
	err error
}

func firstInvalid(checks ...check) error {
	for _, c := range checks {
		if c.err != nil {
			return tomlfile.Invalid(c.key, "%w", c.err)
		}
	}
	return nil
}

func between(value, low, high int) error {
	if value < low || value > high {
		return fmt.Errorf("%d is not between %d and %d", value, low, high)
	}
	return nil
}

func checkTargets(targets []string) error {
	for _, target := range targets {
		host, port, err := net.SplitHostPort(target)
		if number, bad := strconv.ParseUint(port, 10, 16); err != nil || bad != nil || number == 0 || host == "" {
			return fmt.Errorf("%q is not a target; write HOST:PORT, such as 127.0.0.1:873", target)
		}
	}
	return nil
}
