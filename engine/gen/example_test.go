package gen_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"
	"time"

	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/engine/udp"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func Example() {
	ctx, loopback := context.Background(), netip.MustParseAddr("127.0.0.1")
	in := must(udp.Open(udp.Config{Listen: netip.AddrPortFrom(loopback, 0)}))
	out := must(udp.Open(udp.Config{Peer: loopback}))

	flow := gen.Flow{To: loopback, Port: udp.LocalAddr(in[0]).Port(), Size: 200, Pattern: "poisson"}
	if err := flow.Rate.Set("10M"); err != nil {
		log.Fatal(err)
	}
	generator := must(gen.New(gen.Plan{Flows: []gen.Flow{flow}, Count: 50}, out[0].Info()))
	sent := must(generator.Run(ctx, out[0], nil))
	received := must(gen.Sink{Count: 50, Duration: 5 * time.Second}.Run(ctx, in, nil))

	fmt.Println(sent.Packets, received.Packets, received.Lost)
	_, _ = in[0].Close(), out[0].Close()
	// Output: 50 50 0
}
