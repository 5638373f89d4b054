// Package setting defines the settings that several commands share, so that a flag,
// a variable and a configuration key are all held to one rule. It does no I/O.
package setting

import (
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/suggest"
	"github.com/byteclock/byteclock/internal/tomlfile"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// DefaultPort is the one UDP port of every service.
	DefaultPort = 7447
	// AutoLcores leaves the number of DPDK lcores to the core count.
	AutoLcores = -1
	// Forever is a wait with no end.
	Forever time.Duration = math.MaxInt64
	// minMTU is the packet that every IPv4 host must accept (RFC 791).
	minMTU = 576
)

// Pacings are the ways to make a gap, and StampSources those to time an arrival.
var (
	Pacings      = []string{"auto", "filler", "filler-self", "timer", "nic"}
	StampSources = []string{"auto", "nic", "tsc"}
)

// Controllers lists the names that CC may take. The program sets it at start,
// because the configuration's schema must not import the transport.
var Controllers []string

// Shared holds the shared settings, each named after its flag.
type Shared struct {
	KeyFile string
	Port    uint16
	// MTU is zero where the port or the path is to decide.
	MTU int
	// IO is "udp" or "dpdk".
	IO string

	EAL     string
	IP      netip.Prefix
	Gateway netip.Addr
	// LinkRate is zero where the port is to say.
	LinkRate units.Rate
	// Lcores is 0, 1, 2 or AutoLcores.
	Lcores int
	// Pacing is one of Pacings, and Timestamps one of StampSources.
	Pacing, Timestamps string
	// LinkWait is zero where the port is to decide, or Forever.
	LinkWait time.Duration

	CC string
	// Share is "fair" or "background".
	Share string
	// MaxRate is zero for no cap.
	MaxRate units.Rate
}

// Defaults returns the settings that hold when none is given.
func Defaults() Shared {
	return Shared{Port: DefaultPort, IO: "udp", Lcores: AutoLcores, Pacing: "auto", Timestamps: "auto", CC: "rapid", Share: "fair"}
}

// Set checks and stores the value of the named flag.
func (s *Shared) Set(flag, text string) (err error) {
	switch flag {
	case "key-file":
		s.KeyFile = text
	case "port":
		var port int
		port, err = whole(text, 0, 65535)
		s.Port = uint16(port)
	case "mtu":
		s.MTU, err = wholeOrAuto(text, minMTU, packet.MaxMTU, 0)
	case "io":
		s.IO, err = choice(text, "udp", "dpdk")
	case "eal":
		s.EAL = text
	case "ip":
		if s.IP, err = netip.ParsePrefix(text); err != nil || s.IP.Addr().Is4In6() {
			err = fmt.Errorf("%q is not an address with its prefix length, such as 192.0.2.1/24 or 2001:db8::1/64", text)
		}
	case "gateway":
		if s.Gateway, err = netip.ParseAddr(text); err != nil {
			err = fmt.Errorf("%q is not an IP address, such as 192.0.2.254", text)
		}
		s.Gateway = s.Gateway.Unmap().WithZone("")
	case "link-rate":
		s.LinkRate, err = rate(text)
	case "lcores":
		s.Lcores, err = wholeOrAuto(text, 0, 2, AutoLcores)
	case "pacing":
		s.Pacing, err = choice(text, Pacings...)
	case "timestamps":
		s.Timestamps, err = choice(text, StampSources...)
	case "link-wait":
		s.LinkWait, err = wait(text)
	case "cc":
		if s.CC = strings.ToLower(text); Controllers != nil {
			err = suggest.OneOf(s.CC, Controllers...)
		}
	case "share":
		s.Share, err = choice(text, "fair", "background")
	case "max-rate":
		s.MaxRate, err = rate(text)
	default:
		panic("setting: no flag " + flag)
	}
	return err
}

func choice(text string, valid ...string) (string, error) {
	text = strings.ToLower(text)
	return text, suggest.OneOf(text, valid...)
}

func whole(text string, least, most int) (int, error) {
	n, err := strconv.Atoi(text)
	if err != nil || n < least || n > most {
		return 0, fmt.Errorf("%q is not a whole number from %d to %d", text, least, most)
	}
	return n, nil
}

func wholeOrAuto(text string, least, most, auto int) (int, error) {
	if strings.EqualFold(text, "auto") {
		return auto, nil
	}
	n, err := whole(text, least, most)
	if err != nil {
		return 0, fmt.Errorf("%w, or auto", err)
	}
	return n, nil
}

// wait takes a bare number as seconds. It refuses zero, which some would mean as
// no wait and others as no limit.
func wait(text string) (time.Duration, error) {
	switch strings.ToLower(text) {
	case "auto":
		return 0, nil
	case "forever":
		return Forever, nil
	}
	withUnit := text
	if _, err := strconv.ParseFloat(text, 64); err == nil {
		withUnit += "s"
	}
	d, err := tomlfile.ParseDuration(withUnit)
	if err != nil || d <= 0 {
		return 0, fmt.Errorf("%q is not a time above zero, such as 90s, or auto or forever", text)
	}
	return d, nil
}

// rate refuses what is most likely a number whose prefix was forgotten.
func rate(text string) (units.Rate, error) {
	r, err := units.ParseRate(text)
	if err == nil && r > 0 && r < 10*units.Kbps {
		return 0, fmt.Errorf("%q is only %v; give at least 10k, or add a prefix as in 100M or 10G", text, r)
	}
	return r, err
}
