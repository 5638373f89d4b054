//go:build dpdk

package main

import (
	"context"
	"errors"

	"github.com/byteclock/byteclock/dpdk"
	"github.com/byteclock/byteclock/engine/port"
)

func init() {
	backEnds = append(backEnds, "dpdk")
	openDPDK = openDPDKPorts
}

// dpdkConfig holds what the shared flags say.
func (a *app) dpdkConfig() dpdk.Config {
	return dpdk.Config{EAL: a.EAL, Address: a.IP, Gateway: a.Gateway, MTU: a.MTU, LinkRate: a.LinkRate, Lcores: a.Lcores}
}

// explainDPDK gives a bad setting its exit status.
func explainDPDK(err error) error {
	if errors.Is(err, dpdk.ErrConfig) {
		return usageError{err}
	}
	return err
}

func openDPDKPorts(ctx context.Context, a *app, request portRequest) ([]port.Port, error) {
	if listen := request.Listen.Addr(); listen.IsValid() && !listen.IsUnspecified() && a.IP.IsValid() && listen != a.IP.Addr() {
		return nil, usagef("cannot listen on %v: the DPDK port's address is %v", listen, a.IP.Addr())
	}
	config := a.dpdkConfig()
	config.UDPPort, config.Queues, config.Pacing = request.Listen.Port(), request.Queues, request.Pacing
	config.Raw, config.Promiscuous, config.AwaitLink = request.Raw, request.Raw, request.Peer.IsValid()
	opened, err := dpdk.Open(ctx, config)
	if err != nil {
		return nil, explainDPDK(err)
	}
	ports := make([]port.Port, len(opened))
	for i, p := range opened {
		ports[i] = p
	}
	for _, note := range opened[0].Notes() {
		a.notef("%s", note)
	}
	if request.Peer.IsValid() && !request.Raw {
		if _, err := opened[0].Resolve(ctx, request.Peer); err != nil {
			closePorts(ports)
			return nil, explainDPDK(err)
		}
	}
	return ports, nil
}
