package conf

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/byteclock/byteclock/internal/tomlfile"
	"github.com/byteclock/byteclock/internal/units"
)

func init() {
	register("edge", func() Edge {
		return Edge{ProbeInterval: 30 * time.Second, MaxFlows: 1 << 16, IdleTimeout: 15 * time.Minute}
	})
}

// Edge is the [edge] section. edge.toml explains each key.
type Edge struct {
	LAN           string        `toml:"lan"`
	WAN           string        `toml:"wan"`
	Capacity      units.Rate    `toml:"capacity"`
	CapacityUp    units.Rate    `toml:"capacity_up"`
	Follow        bool          `toml:"follow"`
	ECN           bool          `toml:"ecn"`
	Probe         string        `toml:"probe"`
	ProbeInterval time.Duration `toml:"probe_interval"`
	Metrics       string        `toml:"metrics"`
	MaxFlows      int           `toml:"max_flows"`
	IdleTimeout   time.Duration `toml:"idle_timeout"`
	Classes       []EdgeClass   `toml:"classes"`
}

// EdgeClass is one of [[edge.classes]].
type EdgeClass struct {
	Name     string      `toml:"name"`
	Share    Percent     `toml:"share"`
	MaxRate  units.Rate  `toml:"max_rate"`
	Ports    []PortRange `toml:"ports"`
	Networks []Network   `toml:"networks"`
	VLANs    []uint16    `toml:"vlans"`
	DSCP     []uint8     `toml:"dscp"`
}

// Validate checks the section as a whole.
func (e *Edge) Validate() error {
	const mostFlows = 1 << 22
	switch {
	case e.MaxFlows < 1 || e.MaxFlows > mostFlows:
		return tomlfile.Invalid("max_flows", "%d is not between 1 and %d", e.MaxFlows, mostFlows)
	case e.IdleTimeout < time.Second:
		return tomlfile.Invalid("idle_timeout", "%v is under a second", e.IdleTimeout)
	case e.ProbeInterval < time.Second:
		return tomlfile.Invalid("probe_interval", "%v is under a second", e.ProbeInterval)
	}
	var total Percent
	names := map[string]bool{}
	for i, class := range e.Classes {
		if names[class.Name] {
			return tomlfile.Invalid(fmt.Sprintf("classes[%d].name", i), "there is already a class %q", class.Name)
		}
		names[class.Name] = true
		if total += class.Share; total > 100.001 {
			return tomlfile.Invalid(fmt.Sprintf("classes[%d].share", i), "the shares add up to %g%%, which is over 100%%", total)
		}
		if i < len(e.Classes)-1 && len(class.Ports)+len(class.Networks)+len(class.VLANs)+len(class.DSCP) == 0 {
			return tomlfile.Invalid(fmt.Sprintf("classes[%d].name", i),
				"%q matches everything, so later classes would get nothing; put it last, or give it ports, networks, vlans or dscp", class.Name)
		}
	}
	return nil
}

// Validate checks one class.
func (c *EdgeClass) Validate() error {
	switch {
	case c.Name == "":
		return tomlfile.Invalid("name", "every class needs one")
	case c.Name == "default":
		return tomlfile.Invalid("name", `"default" is the traffic that matches no class, and has the share that the classes leave`)
	case c.Share == 0:
		return tomlfile.Invalid("share", `every class needs one, such as "30%%"`)
	}
	for _, id := range c.VLANs {
		if id > 4094 {
			return tomlfile.Invalid("vlans", "%d is not between 0 and 4094", id)
		}
	}
	for _, point := range c.DSCP {
		if point > 63 {
			return tomlfile.Invalid("dscp", "%d is not between 0 and 63", point)
		}
	}
	return nil
}

// Percent is written 30 or "30%".
type Percent float64

// UnmarshalTOML implements toml.Unmarshaler.
func (p *Percent) UnmarshalTOML(value any) error {
	text, signed := strings.CutSuffix(strings.TrimSpace(fmt.Sprint(value)), "%")
	number, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	switch {
	case err != nil || !(number > 0 && number <= 100):
		return fmt.Errorf(`%q is not a percentage above 0 and up to 100, such as "30%%"`, fmt.Sprint(value))
	case number < 1 && !signed:
		return fmt.Errorf(`%g could be a fraction or a percentage; write "%.4g%%" or "%g%%"`, number, 100*number, number)
	}
	*p = Percent(number)
	return nil
}

// PortRange is written 443 or "5000-5100".
type PortRange struct{ First, Last uint16 }

// UnmarshalTOML implements toml.Unmarshaler.
func (r *PortRange) UnmarshalTOML(value any) error {
	text := fmt.Sprint(value)
	from, to, isRange := strings.Cut(text, "-")
	if !isRange {
		to = from
	}
	first, errFirst := strconv.ParseUint(strings.TrimSpace(from), 10, 16)
	last, errLast := strconv.ParseUint(strings.TrimSpace(to), 10, 16)
	if errors.Join(errFirst, errLast) != nil || first == 0 || first > last {
		return fmt.Errorf(`%q is not a port from 1 to 65535, or a rising range such as "5000-5100"`, text)
	}
	*r = PortRange{uint16(first), uint16(last)}
	return nil
}

// Network is written "10.0.0.0/8", or as one address.
type Network netip.Prefix

// UnmarshalTOML implements toml.Unmarshaler.
func (n *Network) UnmarshalTOML(value any) error {
	text := strings.TrimSpace(fmt.Sprint(value))
	prefix, err := netip.ParsePrefix(text)
	if address, errAddress := netip.ParseAddr(text); errAddress == nil {
		prefix, err = address.Unmap().Prefix(address.Unmap().BitLen())
	}
	if err != nil {
		return fmt.Errorf(`%q is not an address or a network such as "10.0.0.0/8" or "2001:db8::/32"`, text)
	}
	*n = Network(prefix.Masked())
	return nil
}
