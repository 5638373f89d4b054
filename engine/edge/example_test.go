package edge_test

import (
	"context"
	"log"
	"time"

	"github.com/byteclock/byteclock/engine/edge"
	"github.com/byteclock/byteclock/engine/rawsock"
)

// Give HTTPS 70% of a 100 Mb/s link for an hour.
func Example() {
	config := edge.Config{Classes: []edge.Class{{Name: "web", Share: 0.7, Ports: []edge.PortRange{{First: 443, Last: 443}}}}}
	config.Capacity[edge.Up], config.Capacity[edge.Down] = 100e6, 100e6
	controller, err := edge.New(config)
	if err != nil {
		log.Fatal(err)
	}
	lan, wan, err := rawsock.OpenPair("eth1", "eth2")
	if err != nil {
		log.Fatal(err)
	}
	defer lan.Close()
	defer wan.Close()

	ctx, cancel := context.WithTimeout(context.Background(), time.Hour)
	defer cancel()
	log.Println(controller.Run(ctx, lan, wan), controller.Stats().Lanes[edge.Down].Bytes)
}
