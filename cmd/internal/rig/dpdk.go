//go:build dpdk

package rig

import (
	"cmp"
	"context"
	"net/netip"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/dpdk"
)

func init() { openDPDK = openDPDKPorts }

func openDPDKPorts(ctx context.Context, a *cli.App, names []string, purpose use) ([]*Station, error) {
	config := a.DPDKConfig()
	// The stations answer for the addresses.
	config.Address, config.Gateway = netip.Prefix{}, netip.Addr{}
	config.Raw, config.Promiscuous, config.AwaitLink = true, true, purpose != listening
	if purpose != sending && (a.Pacing == "" || a.Pacing == "auto") {
		config.Pacing = "timer" // Fillers would be a load on the device that nobody asked for.
	}
	if purpose == listening {
		config.LinkWait = cmp.Or(config.LinkWait, dpdk.Forever)
	}
	var configs []dpdk.Config
	for _, config.Device = range names {
		configs = append(configs, config)
	}
	devices, err := dpdk.OpenAll(ctx, configs...)
	if err != nil {
		return nil, cli.ExplainDPDK(err)
	}
	stations := make([]*Station, len(names))
	for i, queues := range devices {
		for _, note := range queues[0].Notes() {
			a.Notef("%s", note)
		}
		stations[i] = NewStation("port "+names[i], queues[0], queues[0].MAC())
	}
	return stations, nil
}
