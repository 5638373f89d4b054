//go:build dpdk

package demo

import (
	"fmt"
	"net/netip"

	"github.com/byteclock/byteclock/dpdk"
)

func init() { cableEnd = newCableEnd }

func newCableEnd(local netip.AddrPort, mtu int) (End, func(), error) {
	config := dpdk.Config{Address: netip.PrefixFrom(local.Addr(), 24), UDPPort: local.Port(), MTU: mtu, LinkRate: Rate}
	cable, err := dpdk.NewCable(config, Tick)
	if err != nil {
		return End{}, nil, fmt.Errorf("%w; --io udp runs the demo on sockets", err)
	}
	return End{Host: cable.Host, Wire: cable.Wire, Measure: MeasureFrame, Advance: cable.Advance}, cable.Close, nil
}
