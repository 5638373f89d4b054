//go:build dpdk

package main

import (
	"fmt"
	"net/netip"

	"github.com/byteclock/byteclock/dpdk"
	"github.com/byteclock/byteclock/internal/demo"
)

func init() { cableEnd = newCableEnd }

func newCableEnd(local netip.AddrPort, mtu int) (demo.End, func(), error) {
	config := dpdk.Config{Address: netip.PrefixFrom(local.Addr(), 24), UDPPort: local.Port(), MTU: mtu, LinkRate: demo.Rate}
	cable, err := dpdk.NewCable(config, demo.Tick)
	if err != nil {
		return demo.End{}, nil, fmt.Errorf("%w; --io udp runs the demo on sockets", err)
	}
	return demo.End{Host: cable.Host, Wire: cable.Wire, Measure: demo.MeasureFrame, Advance: cable.Advance}, cable.Close, nil
}
