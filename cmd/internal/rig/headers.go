package rig

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"strings"

	"github.com/spf13/pflag"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/internal/tomlfile"
)

// Headers are a flow's header fields as users write them, in flags or in a file.
type Headers struct {
	To       Addresses `toml:"to"`
	From     Addresses `toml:"from"`
	Port     Numbers   `toml:"port"`
	FromPort Numbers   `toml:"from_port"`
	VLAN     Numbers   `toml:"vlan"`
	DSCP     CodePoint `toml:"dscp"`
}

// ApplyTo sets the fields that were given.
func (h *Headers) ApplyTo(f *gen.Flow) {
	if h.To.first.IsValid() {
		f.To, f.ToLast = h.To.first, h.To.last
	}
	if h.From.first.IsValid() {
		f.From, f.FromLast = h.From.first, h.From.last
	}
	h.Port.applyTo(&f.Port, &f.PortLast)
	h.FromPort.applyTo(&f.FromPort, &f.FromPortLast)
	h.VLAN.applyTo(&f.VLAN, &f.VLANLast)
	if h.DSCP.text != "" {
		f.DSCP = h.DSCP.value
	}
}

// Flags are what gen and rfc2544 share: the ports, and what is in the frames.
type Flags struct {
	TX, RX string
	Bidir  bool
	// Named holds the addresses of a --to that is not a range. Flows go to the first, until Aim.
	Named []netip.Addr

	headers             Headers
	to, dstMAC, payload string
	ttl                 uint8
}

// Add declares the flags.
func (o *Flags) Add(flags *pflag.FlagSet) {
	h := &o.headers
	flags.StringVar(&o.to, "to", "", "destination `address`, IPv4 or IPv6, or a range: 10.0.0.1-10.0.0.9, 10.1.0.0/16")
	flags.Var(&h.From, "from", "source `address`, or a range")
	flags.StringVar(&o.TX, "tx", "", "send whole frames on this `port`: an interface or, with --io dpdk, a port's number")
	flags.StringVar(&o.RX, "rx", "", "receive them on this `port`, on the device's other side; it may be the same one")
	flags.BoolVar(&o.Bidir, "bidir", false, "also send from --rx to --tx, at the same rate")
	flags.Var(&h.FromPort, "from-port", "source port `number`, or a range such as 1024-2023")
	flags.Var(&h.Port, "to-port", "destination port `number`, or a range (default --port)")
	flags.Var(&h.VLAN, "vlan", "with --tx or DPDK: VLAN `id`, or a range")
	flags.Var(&h.DSCP, "dscp", "DSCP `name` or number: ef, af41, cs6, 0 to 63")
	flags.Uint8Var(&o.ttl, "ttl", 0, "`hops` to live (default 64)")
	flags.StringVar(&o.payload, "payload", "", "`kind` of bytes after the marker: zeros (the default) or random")
	flags.StringVar(&o.dstMAC, "dst-mac", "", "with --tx or DPDK: the next hop's `MAC`, instead of asking by ARP or neighbour discovery")
}

// Resolve checks the flags, and looks up a destination that is a name.
func (o *Flags) Resolve(ctx context.Context, a *cli.App) (err error) {
	switch {
	case o.RX != "" && o.TX == "":
		return cli.Usagef("--rx needs --tx, the port to send on")
	case o.Bidir && o.RX == "":
		return cli.Usagef("--bidir needs --tx and --rx, the ports on the two sides of the device")
	case o.to == "":
		return nil
	}
	first, _, _ := strings.Cut(strings.ReplaceAll(o.to, "/", "-"), "-")
	if _, notAddr := parseAddr(first); notAddr != nil || first == o.to {
		if o.Named, err = a.Lookup(ctx, o.to); err == nil {
			o.Aim(o.Named[0])
		}
	} else if err = o.headers.To.Set(o.to); err != nil {
		err = cli.Usage(err)
	}
	if err != nil {
		return fmt.Errorf("--to: %w", err)
	}
	return nil
}

// Aim makes addr the destination that ApplyTo gives.
func (o *Flags) Aim(addr netip.Addr) { o.headers.To.first = addr }

// ApplyTo lets the flags beat what a flow has. With --tx it supplies missing addresses.
func (o *Flags) ApplyTo(f *gen.Flow, a *cli.App) {
	if f.Port == 0 || a.Flags.Changed("port") {
		f.Port, f.PortLast = a.Port, 0
	}
	o.headers.ApplyTo(f)
	f.TTL, f.DstMAC, f.Payload = cmp.Or(o.ttl, f.TTL), cmp.Or(o.dstMAC, f.DstMAC), cmp.Or(o.payload, f.Payload)
	if o.TX == "" || o.RX == "" && !f.To.IsValid() {
		return
	}
	// The defaults are from the ranges set aside for benchmarks (RFC 2544 and RFC 5180).
	from, to := netip.MustParseAddr("198.18.1.2"), netip.MustParseAddr("198.19.1.2")
	if cmp.Or(f.To, f.From, a.IP.Addr()).Is6() {
		from, to = netip.MustParseAddr("2001:2:0:1::2"), netip.MustParseAddr("2001:2:0:2::2")
	}
	if a.IO != "dpdk" {
		if from = cmp.Or(addressOf(o.TX, from.BitLen()), from); o.RX != o.TX {
			to = cmp.Or(addressOf(o.RX, to.BitLen()), to)
		}
	}
	if a.IP.Addr().BitLen() == from.BitLen() {
		from = a.IP.Addr()
	}
	f.From, f.To = cmp.Or(f.From, from), cmp.Or(f.To, to)
}

// Blame returns the flag that stands for a key of a flow.
func Blame(bad *tomlfile.Error) string {
	if bad.Key == "port" {
		return "to-port"
	}
	return strings.ReplaceAll(bad.Key, "_", "-")
}

// addressOf returns an interface's first address of that many bits, if it has one.
func addressOf(name string, bits int) netip.Addr {
	device, err := net.InterfaceByName(name)
	if err != nil {
		return netip.Addr{}
	}
	addrs, _ := device.Addrs()
	for _, each := range addrs {
		if prefix, err := netip.ParsePrefix(each.String()); err == nil && prefix.Addr().BitLen() == bits && prefix.Addr().IsGlobalUnicast() {
			return prefix.Addr()
		}
	}
	return netip.Addr{}
}
