package nic

import (
	"cmp"
	"strings"
	"testing"

	"github.com/byteclock/byteclock/dpdk/internal/kernel"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// These devices are made up from their drivers' documentation.
var (
	mlx5   = Device{Name: "mlx", Driver: "mlx5_pci", MaxMTU: 9978, ReceiveStamps: true, SendChecksum: true}
	mlx5pp = Device{Name: "mlx", Driver: "mlx5_pci", MaxMTU: 9978, ReceiveStamps: true, SendOnStamp: true}
	ice    = Device{Name: "ice", Driver: "net_ice", MaxMTU: 9702, ReceiveStamps: true}
	i40e   = Device{Name: "x710", Driver: "net_i40e", MaxMTU: 9702}
	ixgbe  = Device{Name: "82599", Driver: "net_ixgbe", MaxMTU: 1500}
	iavf   = Device{Name: "vf", Driver: "net_iavf", MaxMTU: 9702}
	memif  = Device{Name: "memif", Driver: "net_memif", Args: "net_memif0", Completed: "net_memif0,bsize=9152"}
	shaper = Device{
		Name: "veth", Driver: "net_af_packet", Args: "net_af_packet0,iface=x,qdisc_bypass=0",
		Interface: kernel.Interface{MTU: 1500, Shaped: true},
	}

	tenGig  = Link{Up: true, Rate: 10 * units.Gbps, HasProgress: true}
	clocked = Link{Up: true, Rate: 40 * units.Gbps, HasProgress: true, HasClock: true}
)

func plan(d Device, r Request, link Link) (Plan, error) {
	r.Pacing = cmp.Or(r.Pacing, Auto)
	s, err := d.Setup(r)
	if err != nil {
		return Plan{}, err
	}
	return d.Plan(r, s, link)
}

func TestPacingSuitsTheDevice(t *testing.T) {
	pausing := Link{Rate: 10 * units.Gbps, HasProgress: true, SendsPause: true, ObeysPause: true}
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
		"no progress to follow":         {ixgbe, Request{}, Link{Rate: 10 * units.Gbps}, Timer, true, false},
		"a shared wire":                 {iavf, Request{}, tenGig, Timer, false, false},
		"held below the wire's rate":    {ixgbe, Request{LinkRate: units.Gbps}, tenGig, Timer, false, false},
		"memif's speed is made up":      {memif, Request{}, tenGig, Timer, false, false},
		"memif with a rate":             {memif, Request{LinkRate: 40 * units.Gbps}, tenGig, PauseFiller, false, false},
		"a shaper is a wire":            {shaper, Request{LinkRate: 100 * units.Mbps}, tenGig, PauseFiller, true, false},
	} {
		p, err := plan(c.device, c.request, c.link)
		if err != nil || p.Pacing != c.pacing || p.Lead > 0 != c.led || p.FollowDevice != c.follows || p.Lookahead <= p.Lead {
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
		"cannot send on a timestamp": {ice, Request{Pacing: OnStamp}},
		"--link-rate":                {memif, Request{Pacing: PauseFiller}},
		"whole wire":                 {iavf, Request{Pacing: PauseFiller}},
	} {
		if _, err := plan(c.device, c.request, tenGig); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestStampsAndOffloadsFollowAbilities(t *testing.T) {
	if p, _ := plan(ice, Request{}, tenGig); p.Stamp != packet.StampNIC || p.MayNap || p.PartialChecksums {
		t.Errorf("ice: %+v", p)
	}
	if p, _ := plan(i40e, Request{}, tenGig); p.Stamp != packet.StampTSC {
		t.Errorf("i40e: %+v", p)
	}
	if s, _ := mlx5.Setup(Request{MTU: 9000}); !s.SendChecksum || !s.SetMTU || s.ReceiveRoom < 9026 {
		t.Errorf("mlx5: %+v", s)
	}
	if s, _ := mlx5.Setup(Request{Raw: true}); s.SendChecksum {
		t.Error("a raw port offloads checksums")
	}
}

func TestAutoLcoresLeaveRoomForTheWorkers(t *testing.T) {
	for _, c := range []struct {
		device              Device
		cores, queues, want int
	}{{ice, 2, 1, 0}, {ice, 3, 1, 1}, {ice, 4, 1, 2}, {ice, 64, 4, 2}, {ice, 4, 4, 0}, {memif, 4, 1, 0}, {memif, 8, 1, 2}} {
		if s, _ := c.device.Setup(Request{Lcores: -1, Cores: c.cores, Queues: c.queues}); s.Lcores != c.want {
			t.Errorf("%s, %d cores, %d queues: %d lcores, want %d", c.device.Name, c.cores, c.queues, s.Lcores, c.want)
		}
	}
}
