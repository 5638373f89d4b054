// Package nic decides how to run a device, from what it can do and what the
// user asked for. It touches no device, so every choice can be tested without one.
package nic

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/byteclock/byteclock/dpdk/internal/ealargs"
	"github.com/byteclock/byteclock/dpdk/internal/kernel"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/pci"
	"github.com/byteclock/byteclock/internal/units"
)

// UsualMTU is Ethernet's without jumbo frames.
const UsualMTU = 1500

// Device is what is known of a port before it starts.
type Device struct {
	Name, Driver string
	MaxMTU       int
	// MaxQueues counts pairs of them. SpreadsUDP says that RSS tells UDP ports apart.
	MaxQueues  int
	SpreadsUDP bool
	// Offloads are those that it offers.
	Offloads

	// Args is a virtual device's --vdev argument as the user gave it, and
	// Completed as DPDK got it.
	Args, Completed ealargs.Device
	// Interface is what net_af_packet stands on.
	Interface kernel.Interface
	// PCI is what sysfs says of a NIC.
	PCI pci.NIC
}

// Link is what shows once it runs.
type Link struct {
	Up   bool
	Rate units.Rate
	// SendsPause and ObeysPause are the state of 802.3x flow control.
	SendsPause, ObeysPause bool
	// HasClock says that the NIC's clock can be read, and runs.
	HasClock bool
	// HasDescriptorStatus says that the driver answers rte_eth_tx_descriptor_status.
	HasDescriptorStatus bool
	// Trials holds what the NIC did with each kind of filler that was tried.
	Trials map[string]Trial
}

// Trial is what a NIC's counters showed of a burst of fillers.
type Trial int

const (
	// Untried is hoped to be as good as Counted.
	Untried Trial = iota
	// Counted fillers were all counted, and no sooner than a wire could carry them.
	Counted
	// Uncounted fillers were dropped, or the counters miss them.
	Uncounted
	// Instant fillers were gone at once, as on an emulated NIC.
	Instant
)

// Request is what the user asked for.
type Request struct {
	MTU      int
	LinkRate units.Rate
	Pacing   string
	// Stamps is Auto, NICStamps or TSCStamps.
	Stamps         string
	Lcores, Queues int
	Raw            bool
	// OwnQueues asks for a pair of device queues for each worker; see AllowsOwnQueues.
	OwnQueues bool
}

func (d Device) is(drivers ...string) bool { return slices.Contains(drivers, d.driver()) }

// shaped reports whether the kernel's shaper stands in for a wire.
func (d Device) shaped() bool { return d.Interface.Shaped && d.Args.Option("qdisc_bypass") == "0" }

// frameHeader is Ethernet's, with a VLAN tag.
const frameHeader = 18

// mtus returns the device's usual MTU and its largest, and how to raise that to the one asked for.
func (d Device) mtus(asked int) (usual, limit int, remedy string) {
	const ringHeader = 66 // net_af_packet's own
	usual, limit = UsualMTU, d.MaxMTU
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
	return min(usual, limit, packet.MaxMTU), limit, remedy
}
