package dpdk_test

import (
	"context"
	"log"
	"net/netip"
	"time"

	"github.com/byteclock/byteclock/dpdk"
	"github.com/byteclock/byteclock/engine/port"
)

// Two packets 10 µs apart, with the gap made of filler frames.
func ExampleOpen() {
	ports, err := dpdk.Open(context.Background(), dpdk.Config{
		EAL:      "--no-pci --vdev net_memif0,role=client,socket=/run/lab.sock",
		Address:  netip.MustParsePrefix("192.0.2.1/24"),
		LinkRate: 10e9,
	})
	if err != nil {
		log.Fatal(err)
	}
	p := ports[0]
	defer p.Close() //nolint:errcheck // it never fails

	out, at := make([]port.Packet, 2), p.Now().Add(time.Millisecond)
	out = out[:p.Reserve(out)]
	for i := range out {
		out[i].Data = append(out[i].Data[:0], "hello"...)
		out[i].Peer, out[i].At = netip.MustParseAddrPort("192.0.2.2:7447"), at
		at = at.Add(10 * time.Microsecond)
	}
	if err := p.Send(out); err != nil {
		log.Print(err)
	}
	for in := make([]port.Packet, 64); p.Now() < at && err == nil; p.Wait(at) {
		_, _, err = p.Poll(in, nil)
	}
}
