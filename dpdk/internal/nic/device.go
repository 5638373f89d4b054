// Package nic decides how to run a device, from what it can do and what the
// user asked for. It touches no device, so every choice can be tested without one.
package nic

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/byteclock/byteclock/dpdk/internal/ealargs"
	"github.com/byteclock/byteclock/dpdk/internal/kernel"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// Device is what is known of a port before it starts.
type Device struct {
	Name, Driver string
	MaxMTU       int

	ReceiveStamps, SendOnStamp    bool
	SendChecksum, ReceiveChecksum bool

	// Args is a virtual device's --vdev argument as the user gave it, and
	// Completed as DPDK got it.
	Args, Completed ealargs.Device
	// Interface is what net_af_packet stands on.
	Interface kernel.Interface
}

// Link is what shows once it runs.
type Link struct {
	Up   bool
	Rate units.Rate
	// SendsPause and ObeysPause are the state of 802.3x flow control.
	SendsPause, ObeysPause bool
	// HasClock says that the NIC's counter can be read; HasProgress, that the
	// driver tells which frames have been sent.
	HasClock, HasProgress bool
}

// Request is what the user asked for.
type Request struct {
	MTU      int
	LinkRate units.Rate
	Pacing   string
	// Lcores is negative for a choice by Cores.
	Lcores, Cores, Queues int
	Raw                   bool
}

func (d Device) is(drivers ...string) bool {
	for _, driver := range drivers {
		if strings.TrimPrefix(d.Driver, "net_") == driver {
			return true
		}
	}
	return false
}

// Software reports whether the device is a program on this host, with no wire.
func (d Device) Software() bool {
	return d.is("memif", "ring", "af_packet", "pcap", "null", "tap", "af_xdp", "vhost", "virtio_user")
}

// OwnsWire reports whether the device sends at its link's rate, and alone.
// Virtual functions share a wire, and a hypervisor's devices make up a speed.
func (d Device) OwnsWire() bool {
	return !d.Software() && !strings.HasSuffix(d.Driver, "vf") &&
		!d.is("virtio", "vmxnet3", "ena", "gve", "netvsc", "mana", "bonding", "failsafe")
}

// passesPause lists the drivers that are known to send software's PAUSE frames.
func (d Device) passesPause() bool { return d.Software() || d.is("ixgbe", "ice", "e1000_igb") }

// shaped reports whether the kernel's shaper stands in for a wire.
func (d Device) shaped() bool { return d.Interface.Shaped && d.Args.Option("qdisc_bypass") == "0" }

// MTU returns the MTU to run with.
func (d Device) MTU(asked int) (int, error) {
	// Ethernet's header and a VLAN tag, and net_af_packet's own header.
	const frameHeader, ringHeader = 18, 66
	usual, limit, remedy := 1500, d.MaxMTU, ""
	switch {
	case d.is("af_packet"):
		usual, limit = d.Interface.MTU, d.Interface.MTU
		remedy = fmt.Sprintf("; raise it with: ip link set %s mtu %d", d.Args.Option("iface"), asked)
		if room := cmp.Or(d.Completed.Number("framesz"), 2048) - ringHeader - frameHeader; room < limit {
			limit, remedy = room, "; add blocksz=36864,framesz=9216,framecnt=512 to its --vdev"
		}
	case d.is("memif"):
		limit, remedy = cmp.Or(d.Completed.Number("bsize"), 2048)-frameHeader, "; add bsize=16384 to its --vdev"
		if d.Args.Number("bsize") >= packet.MaxMTU+frameHeader {
			usual = packet.MaxMTU
		}
	case d.is("ring", "null") || d.is("pcap") && d.Args.Option("tx_pcap") != "":
		usual, limit = packet.MaxMTU, packet.MaxMTU
	case d.Software():
		limit = packet.MaxMTU
	}
	if asked > limit {
		return 0, fmt.Errorf("MTU %d is above the %d that %s carries%s", asked, limit, d.Name, remedy)
	}
	return cmp.Or(asked, min(usual, limit, packet.MaxMTU)), nil
}
