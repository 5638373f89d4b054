package nic

import (
	"cmp"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"

	"github.com/byteclock/byteclock/dpdk/internal/kernel"
	"github.com/byteclock/byteclock/internal/pci"
	"github.com/byteclock/byteclock/internal/units"
)

// These devices are made up from their drivers' documentation.
var (
	mlx5   = Device{Name: "mlx", Driver: "mlx5_pci", MaxMTU: 9978, Offloads: Offloads{ReceiveStamps: true, SendChecksum: true}}
	mlx5pp = Device{Name: "mlx", Driver: "mlx5_pci", MaxMTU: 9978, Offloads: Offloads{ReceiveStamps: true, SendOnStamp: true}}
	mlx5vf = Device{Name: "mlx", Driver: "mlx5_pci", MaxMTU: 9978, PCI: pci.NIC{VirtualFunction: true}}
	ice    = Device{Name: "ice", Driver: "net_ice", MaxMTU: 9702, Offloads: Offloads{ReceiveStamps: true, SendOnStamp: true}}
	bnxt   = Device{Name: "bnxt", Driver: "net_bnxt", MaxMTU: 9574}
	i40e   = Device{Name: "x710", Driver: "net_i40e", MaxMTU: 9702}
	ixgbe  = Device{Name: "82599", Driver: "net_ixgbe", MaxMTU: 1500}
	iavf   = Device{Name: "vf", Driver: "net_iavf", MaxMTU: 9702, Offloads: Offloads{ReceiveStamps: true}}
	memif  = Device{Name: "memif", Driver: "net_memif", Args: "net_memif0", Completed: "net_memif0,bsize=9152"}
	shaper = Device{
		Name: "veth", Driver: "net_af_packet", Args: "net_af_packet0,iface=x,qdisc_bypass=0",
		Interface: kernel.Interface{MTU: 1500, Shaped: true},
	}

	tenGig  = Link{Up: true, Rate: 10 * units.Gbps, HasDescriptorStatus: true}
	clocked = Link{Up: true, Rate: 40 * units.Gbps, HasDescriptorStatus: true, HasClock: true}
)

func plan(d Device, r Request, link Link) (Plan, error) {
	r.Pacing, r.Stamps = cmp.Or(r.Pacing, Auto), cmp.Or(r.Stamps, Auto)
	s, err := d.Setup(r)
	if err != nil {
		return Plan{}, err
	}
	return d.Plan(r, s, link)
}

func TestPacingSuitsTheDevice(t *testing.T) {
	pausing := Link{Rate: 10 * units.Gbps, HasDescriptorStatus: true, SendsPause: true, ObeysPause: true}
	for name, c := range map[string]struct {
		device  Device
		request Request
		link    Link
		pacing  string
		// led says that the device is fed ahead of time, and follows that its progress is tracked.
		led, follows bool
	}{
		"PAUSE where it passes":         {ixgbe, Request{}, tenGig, PauseFiller, true, true},
		"i40e drops PAUSE":              {i40e, Request{Pacing: PauseFiller}, tenGig, SelfFiller, true, true},
		"mlx5 may drop PAUSE":           {mlx5, Request{}, clocked, SelfFiller, true, true},
		"flow control is not cancelled": {ixgbe, Request{}, pausing, SelfFiller, true, true},
		"send on timestamp":             {mlx5pp, Request{}, clocked, OnStamp, true, false},
		"timestamps need a clock":       {mlx5pp, Request{}, tenGig, SelfFiller, true, true},
		"no progress to follow":         {bnxt, Request{}, tenGig, Timer, true, false},
		"fillers without following":     {bnxt, Request{Pacing: PauseFiller}, tenGig, SelfFiller, true, false},
		"ice's clock is the host's":     {ice, Request{}, clocked, PauseFiller, true, true},
		"a virtual function by sysfs":   {mlx5vf, Request{}, tenGig, Timer, false, false},
		"a shared wire":                 {iavf, Request{}, tenGig, Timer, false, false},
		"held below the wire's rate":    {ixgbe, Request{LinkRate: units.Gbps}, tenGig, Timer, false, false},
		"memif's speed is made up":      {memif, Request{}, tenGig, Timer, false, false},
		"memif with a rate":             {memif, Request{LinkRate: 40 * units.Gbps}, tenGig, PauseFiller, false, false},
		"a shaper is a wire":            {shaper, Request{LinkRate: 100 * units.Mbps}, tenGig, PauseFiller, true, false},
	} {
		p, err := plan(c.device, c.request, c.link)
		if err != nil || p.Pacing != c.pacing || p.Lead > 0 != c.led || (p.Follow != NoProgress) != c.follows || p.Lookahead <= p.Lead {
			t.Errorf("%s: got %+v, %v", name, p, err)
		}
	}
}

func TestRefusalsNameTheLimit(t *testing.T) {
	small := Device{Name: "memif", Driver: "net_memif", Completed: "net_memif0,bsize=2048"}
	for want, c := range map[string]struct {
		device  Device
		request Request
	}{
		"above the 10 Gb/s":          {ixgbe, Request{LinkRate: 40 * units.Gbps}},
		"above the 1500":             {ixgbe, Request{MTU: 9000}},
		"bsize=16384":                {small, Request{MTU: 9000}},
		"ip link set x mtu 9000":     {shaper, Request{MTU: 9000}},
		"cannot send on a timestamp": {i40e, Request{Pacing: OnStamp}},
		"does not stamp":             {i40e, Request{Stamps: NICStamps}},
		"--link-rate":                {memif, Request{Pacing: PauseFiller}},
		"whole wire":                 {iavf, Request{Pacing: PauseFiller}},
	} {
		if _, err := plan(c.device, c.request, tenGig); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestOffloadsFollowAbilitiesAndTheirCost(t *testing.T) {
	ena := Device{Driver: "net_ena", Offloads: Offloads{SendChecksum: true, ReceiveChecksum: true}}
	for name, c := range map[string]struct {
		device  Device
		request Request
		want    Offloads
	}{
		"mlx5":             {mlx5, Request{Stamps: Auto}, Offloads{ReceiveStamps: true, SendChecksum: true}},
		"raw, without NIC": {mlx5, Request{Stamps: TSCStamps, Raw: true}, Offloads{}},
		"ice":              {ice, Request{Stamps: Auto, Pacing: Auto}, Offloads{}},
		"ice when asked":   {ice, Request{Stamps: NICStamps, Pacing: OnStamp}, ice.Offloads},
		"iavf":             {iavf, Request{Stamps: Auto}, Offloads{}},
		"ena":              {ena, Request{}, Offloads{ReceiveChecksum: true}},
	} {
		if s, err := c.device.Setup(c.request); err != nil || s.Offloads != c.want {
			t.Errorf("%s: got %+v, %v", name, s.Offloads, err)
		}
	}
}

func TestAMissingPortNamesItsReason(t *testing.T) {
	files := fstest.MapFS{"proc/net/route": {Data: []byte("Iface\tDestination\neth1\t00000000\neth2\t0001A8C0\n")}}
	for i, driver := range []string{"", "mlx5_core", "ixgbe", "ixgbe", "vfio-pci", "vfio-pci", "vfio-pci", "uio_pci_generic", "igb_uio"} {
		folder := fmt.Sprintf("sys/bus/pci/devices/0000:0%d:00.0/", i)
		files[folder+"class"], files[folder+"uevent"] = &fstest.MapFile{Data: []byte("0x020000")}, &fstest.MapFile{Data: []byte("DRIVER=" + driver)}
		if driver == "vfio-pci" {
			files[folder+"iommu_group"] = &fstest.MapFile{Mode: fs.ModeSymlink, Data: fmt.Appendf(nil, "../../../../kernel/iommu_groups/%d", i)}
		} else if i <= 3 {
			files[fmt.Sprintf("%snet/eth%d/mtu", folder, i)] = new(fstest.MapFile)
		}
	}
	files["sys/kernel/iommu_groups/6/devices/0000:03:00.0"] = new(fstest.MapFile)
	host := Host{Files: files, OpenGroup: func(group string) error { return map[string]error{"4": syscall.EBUSY, "5": syscall.EACCES}[group] }}
	host.Claim = func(address string) bool { return address != "0000:08:00.0" }
	for i, want := range []string{
		"has no driver", "logged in through it", "the host is using it as eth2", "still on the kernel's driver, ixgbe (byteclock doctor 0000:03:00.0",
		"held by another process", "needs root", "IOMMU group with 0000:03:00.0", "not running as root", "held by another process", "not on this host",
	} {
		if got := host.WhyAbsent([]string{fmt.Sprintf("0%d:00.0", i)}, false); !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	if got := host.WhyAbsent(nil, false); !strings.HasPrefix(got, "0000:04:00.0 is held") {
		t.Errorf("with no address given: %q", got)
	}
	if got, _ := host.OffLimits(nil); !slices.Equal(got, []string{"0000:01:00.0", "0000:02:00.0", "0000:08:00.0"}) {
		t.Errorf("off limits: %q", got)
	}
	if _, err := host.OffLimits([]string{"01:00.0", "08:00.0"}); err == nil || !strings.HasPrefix(err.Error(), "0000:08:00.0 is held") {
		t.Errorf("naming a NIC that is held: %v", err)
	}
}
