package udp_test

import (
	"fmt"
	"log"
	"net/netip"

	"github.com/byteclock/byteclock/engine/udp"
)

func ExampleOpen() {
	ports, err := udp.Open(udp.Config{Listen: netip.MustParseAddrPort("127.0.0.1:0"), MTU: 1500})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(udp.LocalAddr(ports[0]).Addr(), ports[0].Info().MTU, ports[0].Close())
	// Output: 127.0.0.1 1500 <nil>
}
