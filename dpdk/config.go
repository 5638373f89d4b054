// Package dpdk is the DPDK back end: a port whose gaps are counted in bytes.
//
// A filler is a frame that only takes up link time, and that the first switch
// discards. Two C step functions do the time-critical work: TX turns "this frame
// at this time" into frames and fillers, and RX discards fillers and stamps
// arrivals. They meet Go on lock-free rings, and run on two lcores, on one, or
// inside the port's own methods. A goroutine for each device does what may
// block: it keeps the byte clock to the NIC's pace, and watches the link.
//
// Without the build tag dpdk, Open returns ErrNotBuilt.
package dpdk

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/byteclock/byteclock/dpdk/internal/nic"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// AutoLcores leaves Config.Lcores to the cores that are named, isolated or spare.
const AutoLcores = -1

// Forever is a Config.LinkWait with no end but the context's.
const Forever time.Duration = math.MaxInt64

const maxQueues = 32

var (
	// ErrNotBuilt is what Open returns in a build without the dpdk tag.
	ErrNotBuilt = errors.New("this build has no DPDK")
	// ErrConfig matches the errors that a different Config would mend.
	ErrConfig = errors.New("bad DPDK configuration")
)

// Config says which device to open, and how.
type Config struct {
	// EAL holds the arguments that start DPDK. That happens once in a process,
	// so only the first Open reads them.
	EAL string
	// Device is a port's name or number, the interface under a net_af_packet
	// port, or the --vdev argument of a new virtual device. Empty means the
	// first port, leaving out NICs that the host is using unless EAL names them.
	Device string

	// Address is the port's IPv4 or IPv6 address and prefix length. Only a raw
	// port may go without. Gateway is the router for other networks.
	Address netip.Prefix
	Gateway netip.Addr
	// UDPPort is a server's port, which its queues share: a packet goes to the
	// one that its second payload byte, modulo Queues, names. Zero gives each
	// queue a port of its own.
	UDPPort uint16

	// MTU is the largest IP packet. Zero means what the device usually carries.
	MTU int
	// Queues is the number of ports, one for each worker; zero means one. Each
	// has device queues of its own if the device can spread arrivals, and neither
	// fillers, a LinkRate nor lcores are in use. Otherwise they share one pair.
	Queues int
	// LinkRate holds the port to a wire rate. A virtual device needs it for fillers.
	LinkRate units.Rate
	// Lcores is how many cores run the C loops: 0, 1, 2 or AutoLcores.
	Lcores int
	// Pacing is "auto" or empty, "filler", "filler-self", "nic" or "timer".
	Pacing string
	// Timestamps is the source of arrival times: "auto" or empty, "nic" or "tsc".
	Timestamps string

	// Raw makes each packet's Data a whole Ethernet frame without its FCS. With
	// an Address, the port still answers and consumes ARP and ICMP. A frame
	// whose At is zero leaves at once; any other has its gap counted, even if late.
	Raw bool
	// Promiscuous takes frames for any MAC address.
	Promiscuous bool
	// KeepFillers has a raw port deliver fillers like other frames.
	KeepFillers bool
	// AwaitLink has Open wait for a virtual device's peer, as it always does
	// for a NIC's link.
	AwaitLink bool
	// LinkWait bounds the wait for the link, and then Resolve's for an answer.
	// Zero means a minute on a NIC, and a few seconds on a virtual device.
	LinkWait time.Duration
	// Log, if set, is told of long waits, a lost link, a reset and drops. Any
	// goroutine may call it.
	Log interface {
		Printf(format string, args ...any)
	}
}

type configError struct{ error }

func (configError) Is(target error) bool { return target == ErrConfig }

func badConfig(format string, args ...any) error { return configError{fmt.Errorf(format, args...)} }

func (c *Config) validate() error {
	local, gateway := c.Address.Addr(), c.Gateway
	switch {
	case !c.Address.IsValid() && !c.Raw:
		return badConfig("a DPDK port needs an IP address of its own, as in --ip 192.0.2.1/24")
	case local.IsUnspecified() || local.IsMulticast() || local.Is4In6():
		return badConfig("%v cannot be a port's own address", local)
	case gateway.IsValid() && !c.Address.IsValid():
		return badConfig("a gateway needs an IP address for the port, as in --ip 192.0.2.1/24")
	case gateway.IsValid() && !c.Address.Contains(gateway) && !(local.Is6() && gateway.Is6() && gateway.IsLinkLocalUnicast()):
		return badConfig("the gateway %v is outside the port's network, %v", gateway, c.Address.Masked())
	case c.MTU != 0 && (c.MTU < 576 || c.MTU > packet.MaxMTU):
		return badConfig("MTU %d is not from 576 to %d", c.MTU, packet.MaxMTU)
	case c.Queues < 0 || c.Queues > maxQueues || c.Raw && c.Queues > 1:
		return badConfig("%d queues: a DPDK port has 1 to %d, and a raw one has 1", c.Queues, maxQueues)
	case c.Lcores < AutoLcores || c.Lcores > 2:
		return badConfig("%d lcores: choose 0, 1, 2 or auto", c.Lcores)
	case !(c.LinkRate == 0 || c.LinkRate >= 10*units.Kbps && c.LinkRate <= 10_000*units.Gbps):
		return badConfig("the link rate %v is not from 10 kb/s to 10 Tb/s", c.LinkRate)
	case !slices.Contains([]string{"", nic.Auto, nic.PauseFiller, nic.SelfFiller, nic.OnStamp, nic.Timer}, c.Pacing):
		return badConfig("no pacing %q; choose auto, filler, filler-self, nic or timer", c.Pacing)
	case !slices.Contains([]string{"", nic.Auto, nic.NICStamps, nic.TSCStamps}, c.Timestamps):
		return badConfig("no timestamps %q; choose auto, nic or tsc", c.Timestamps)
	case c.LinkWait < 0:
		return badConfig("the wait for the link, %v, is negative", c.LinkWait)
	}
	return nil
}
