package conf

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/byteclock/byteclock/internal/setting"
	"github.com/byteclock/byteclock/internal/tomlfile"
)

// shared holds the keys that stand for flags, as those flags' text.
type shared struct {
	KeyFile tomlfile.Path `toml:"key_file"`
	Port    text          `toml:"port"`
	MTU     text          `toml:"mtu"`
	IO      text          `toml:"io"`
	CC      text          `toml:"cc"`
	Share   text          `toml:"share"`
	MaxRate text          `toml:"max_rate"`
	DPDK    struct {
		EAL        text `toml:"eal"`
		IP         text `toml:"ip"`
		Gateway    text `toml:"gateway"`
		LinkRate   text `toml:"link_rate"`
		Lcores     text `toml:"lcores"`
		Pacing     text `toml:"pacing"`
		Timestamps text `toml:"timestamps"`
		LinkWait   text `toml:"link_wait"`
	} `toml:"dpdk"`
}

// Flags returns what the file gives for the shared flags, by flag name.
func (f *File) Flags() map[string]string {
	flags := map[string]string{}
	for key, value := range f.shared.byKey() {
		flags[flagName(key)] = string(value)
	}
	return flags
}

func (s *shared) byKey() map[string]text {
	values := map[string]text{
		"key_file": text(s.KeyFile), "port": s.Port, "mtu": s.MTU, "io": s.IO,
		"cc": s.CC, "share": s.Share, "max_rate": s.MaxRate,
		"dpdk.eal": s.DPDK.EAL, "dpdk.ip": s.DPDK.IP, "dpdk.gateway": s.DPDK.Gateway,
		"dpdk.link_rate": s.DPDK.LinkRate, "dpdk.lcores": s.DPDK.Lcores,
		"dpdk.pacing": s.DPDK.Pacing, "dpdk.timestamps": s.DPDK.Timestamps, "dpdk.link_wait": s.DPDK.LinkWait,
	}
	maps.DeleteFunc(values, func(_ string, value text) bool { return value == "" })
	return values
}

func flagName(key string) string {
	return strings.ReplaceAll(strings.TrimPrefix(key, "dpdk."), "_", "-")
}

// Validate holds each value to the same rule as its flag.
func (s *shared) Validate() error {
	values := s.byKey()
	for _, key := range slices.Sorted(maps.Keys(values)) {
		if err := new(setting.Shared).Set(flagName(key), string(values[key])); err != nil {
			return tomlfile.Invalid(key, "%w", err)
		}
	}
	return nil
}

// text is a string or a number, as it would be typed after a flag.
type text string

// UnmarshalTOML implements toml.Unmarshaler.
func (t *text) UnmarshalTOML(value any) error {
	switch value.(type) {
	case string, int64, float64:
		*t = text(strings.TrimSpace(fmt.Sprint(value)))
		return nil
	}
	return errors.New("expected a number, or text in quotes")
}
