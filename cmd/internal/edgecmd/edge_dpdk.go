//go:build dpdk

package edgecmd

import (
	"cmp"
	"context"
	"net/netip"
	"strings"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/dpdk"
	"github.com/byteclock/byteclock/engine/port"
)

func init() { openDPDKPair = openDPDKSides }

func openDPDKSides(ctx context.Context, a *cli.App, names [2]string) (lan, wan port.Port, err error) {
	if a.Pacing != "auto" && a.Pacing != "timer" && a.Flags.Changed("pacing") {
		return nil, nil, cli.Usagef("--pacing %s: edge forwards frames as they come, and makes no gaps", a.Pacing)
	}
	config := a.DPDKConfig()
	config.Raw, config.Promiscuous, config.Pacing = true, true, "timer"
	config.Address, config.Gateway, config.LinkRate = netip.Prefix{}, netip.Addr{}, 0
	if config.Lcores == dpdk.AutoLcores {
		config.Lcores = 0 // Frames leave as they come, so there are no gaps for a core to keep.
	}
	config.LinkWait = cmp.Or(config.LinkWait, dpdk.Forever)
	lanConfig, wanConfig := config, config
	lanConfig.Device, wanConfig.Device = names[0], names[1]
	opened, err := dpdk.OpenAll(ctx, lanConfig, wanConfig)
	if err != nil {
		return nil, nil, cli.ExplainDPDK(err)
	}
	var sides []port.Port
	for _, queues := range opened {
		sides = append(sides, queues[0])
		for _, note := range queues[0].Notes() {
			a.Notef("%s", note)
		}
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
