//go:build dpdk

package edgecmd

import (
	"context"
	"net/netip"
	"strings"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/dpdk"
	"github.com/byteclock/byteclock/engine/port"
)

func init() { openDPDKPair = openDPDKSides }

func openDPDKSides(ctx context.Context, a *cli.App, names [2]string) (lan, wan port.Port, err error) {
	config := a.DPDKConfig()
	config.Raw, config.Promiscuous, config.Pacing = true, true, "timer"
	config.Address, config.Gateway, config.LinkRate = netip.Prefix{}, netip.Addr{}, 0
	if config.Lcores == dpdk.AutoLcores {
		config.Lcores = 0 // Frames leave as they come, so there are no gaps for a core to keep.
	}
	var sides []port.Port
	for _, config.Device = range names {
		opened, err := dpdk.Open(ctx, config)
		if err != nil {
			cli.ClosePorts(sides)
			return nil, nil, cli.ExplainDPDK(err)
		}
		sides = append(sides, opened[0])
	}
	if lan, wan = sides[0], sides[1]; lan.Info().MTU != wan.Info().MTU {
		err := cli.Usagef("%s has MTU %d and %s has %d, so large frames would vanish; give --mtu", names[0], lan.Info().MTU, names[1], wan.Info().MTU)
		cli.ClosePorts(sides)
		return nil, nil, err
	}
	if strings.Contains(a.EAL+names[0]+names[1], "af_packet") {
		a.Notef("warning: net_af_packet cannot forward offloaded frames. Leave out --io dpdk, or run " +
			"\"ethtool -K IFACE gro off lro off\" on both interfaces, and \"ethtool -K IFACE tx off\" on the far end of a veth")
	}
	return lan, wan, nil
}
