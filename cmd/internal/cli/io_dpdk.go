//go:build dpdk

package cli

import (
	"cmp"
	"context"
	"errors"

	"github.com/byteclock/byteclock/dpdk"
	"github.com/byteclock/byteclock/engine/port"
)

func init() {
	BackEnds = append(BackEnds, "dpdk")
	openDPDK, DPDKRelease = openDPDKPorts, dpdk.Release()
}

// DPDKConfig holds what the shared flags say.
func (a *App) DPDKConfig() dpdk.Config {
	return dpdk.Config{
		EAL: a.EAL, Address: a.IP, Gateway: a.Gateway, MTU: a.MTU, LinkRate: a.LinkRate, Lcores: a.Lcores,
		Pacing: a.Pacing, Timestamps: a.Timestamps, LinkWait: a.LinkWait, Log: noteLog(a.Notef),
	}
}

// noteLog passes on what a port has to say.
type noteLog func(format string, args ...any)

func (l noteLog) Printf(format string, args ...any) { l(format, args...) }

// ExplainDPDK gives a bad setting its exit status.
func ExplainDPDK(err error) error {
	if errors.Is(err, dpdk.ErrConfig) {
		return Usage(err)
	}
	return err
}

func openDPDKPorts(ctx context.Context, a *App, request PortRequest) ([]port.Port, error) {
	if listen := request.Listen.Addr(); listen.IsValid() && !listen.IsUnspecified() && a.IP.IsValid() && listen != a.IP.Addr() {
		return nil, Usagef("cannot listen on %v: the DPDK port's address is %v", listen, a.IP.Addr())
	}
	config := a.DPDKConfig()
	config.UDPPort, config.Queues = request.Listen.Port(), request.Queues
	config.Raw, config.Promiscuous, config.AwaitLink = request.Raw, request.Raw, request.Peer.IsValid()
	if request.Notef != nil {
		config.Log = noteLog(request.Notef)
	}
	if !request.Peer.IsValid() { // a server has nothing better to do than wait
		config.LinkWait = cmp.Or(config.LinkWait, dpdk.Forever)
		if request.Raw && config.Pacing == "auto" { // it only listens, so it needs no trial of fillers
			config.Pacing = "timer"
		}
	}
	opened, err := dpdk.Open(ctx, config)
	if err != nil {
		return nil, ExplainDPDK(err)
	}
	ports := make([]port.Port, len(opened))
	for i, p := range opened {
		ports[i] = p
	}
	for _, note := range opened[0].Notes() {
		config.Log.Printf("%s", note)
	}
	if request.Peer.IsValid() && !request.Raw {
		if _, err := opened[0].Resolve(ctx, request.Peer); err != nil {
			ClosePorts(ports)
			return nil, ExplainDPDK(err)
		}
	}
	return ports, nil
}
