// Package rig connects this host to a device under test, for gen, sink and
// rfc2544: it opens the ports that --tx and --rx name, answers ARP and neighbour
// discovery on them, and finds the way through. It sends only on those ports.
package rig

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/engine/rawsock"
	"github.com/byteclock/byteclock/internal/units"
)

// Rig is the ports on the two sides of a device. RX is nil if there is only a
// way in, and the same as TX if frames come back where they left.
type Rig struct {
	TX, RX *Station
	// Nominal is the rate that TX's link claims, or zero. A veth claims one that it does not keep to.
	Nominal units.Rate
	// Own and Gateway are --ip and --gateway, which may be unset.
	Own     netip.Prefix
	Gateway netip.Addr
	// Wait is how long the user allows the device to stay silent, or zero.
	Wait time.Duration
	// Notef tells the user what was assumed.
	Notef func(format string, args ...any)

	tester gen.Tester
}

// use is what ports are opened for.
type use int

const (
	sending use = iota
	measuring
	listening
)

// openDPDK is set by the file that binds DPDK.
var openDPDK func(ctx context.Context, a *cli.App, names []string, purpose use) ([]*Station, error)

func open(ctx context.Context, a *cli.App, names []string, purpose use) ([]*Station, error) {
	switch {
	case a.IO != "dpdk":
		return openInterfaces(a, names)
	case openDPDK == nil:
		return nil, cli.Usagef("--io dpdk: this build has only sockets; scripts/run builds with DPDK")
	}
	return openDPDK(ctx, a, names, purpose)
}

// Listen opens one port for a sink, which need not wait for a virtual port's peer.
func Listen(ctx context.Context, a *cli.App, name string) (*Station, error) {
	stations, err := open(ctx, a, []string{name}, listening)
	if err != nil {
		return nil, err
	}
	return stations[0], nil
}

// Open opens kernel interfaces or, with --io dpdk, DPDK ports. rx may be empty.
func Open(ctx context.Context, a *cli.App, tx, rx string) (*Rig, error) {
	names, purpose := []string{tx}, sending
	if rx != "" {
		names, purpose = slices.Compact([]string{tx, rx}), measuring
	}
	stations, err := open(ctx, a, names, purpose)
	if err != nil {
		return nil, err
	}
	r := &Rig{TX: stations[0], Own: a.IP, Gateway: a.Gateway, Notef: a.Notef}
	if rx != "" {
		r.RX = stations[len(stations)-1]
		r.TX.mtu = min(r.TX.mtu, r.RX.mtu)
		r.RX.mtu = r.TX.mtu
	}
	if r.Nominal = r.TX.link; r.Nominal == 0 && a.IO != "dpdk" {
		text, _ := os.ReadFile(filepath.Join("/sys/class/net", tx, "speed"))
		megabits, _ := strconv.Atoi(strings.TrimSpace(string(text)))
		r.Nominal = units.Rate(max(megabits, 0)) * units.Mbps
	}
	return r, nil
}

func openInterfaces(a *cli.App, names []string) (stations []*Station, err error) {
	if err := a.RefuseDPDKFlags(); err != nil {
		return nil, err
	}
	interfaces := make([]*net.Interface, len(names))
	for i, name := range names {
		if interfaces[i], err = net.InterfaceByName(name); err != nil {
			return nil, cli.Usagef("no interface named %q; `ip link` lists them, and a DPDK port needs --io dpdk", name)
		}
	}
	for _, each := range interfaces {
		p, err := rawsock.Open(each.Name)
		if err != nil {
			for _, opened := range stations {
				err = errors.Join(err, opened.Close())
			}
			return nil, err
		}
		s := NewStation(each.Name, p, each.HardwareAddr)
		s.link, s.mtu = a.LinkRate, min(s.mtu, cmp.Or(a.MTU, s.mtu))
		stations = append(stations, s)
	}
	return stations, nil
}

// Close frees the ports.
func (r *Rig) Close() {
	cli.ClosePorts([]port.Port{r.TX})
	if r.RX != nil && r.RX != r.TX {
		cli.ClosePorts([]port.Port{r.RX})
	}
}

// Legs checks a plan against the ports. The reverse flows, if there are any, go
// from RX to TX on the same terms.
func (r *Rig) Legs(plan gen.Plan, reverse []gen.Flow) ([]gen.Leg, error) {
	legs := []gen.Leg{{Out: r.TX, In: r.RX}}
	if len(reverse) > 0 {
		legs = append(legs, gen.Leg{Out: r.RX, In: r.TX})
	}
	plan.NominalRate = r.Nominal
	for i := range legs {
		var err error
		if legs[i].Generator, err = gen.New(plan, legs[i].Out.Info()); err != nil {
			return nil, cli.Usage(err)
		}
		plan.Flows, plan.Seed = reverse, plan.Seed+1
	}
	return legs, nil
}

// Bits returns a wire rate as a flow takes it.
func Bits(rate units.Rate) (r gen.Rate) {
	_ = r.Set(strconv.FormatFloat(max(float64(rate), 1), 'f', 3, 64)) // Any such number is a rate.
	return r
}
