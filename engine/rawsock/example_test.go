package rawsock_test

import (
	"fmt"
	"log"
	"time"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/engine/rawsock"
)

// Print the size and arrival time of the next frames on an interface.
func ExampleOpen() {
	p, err := rawsock.Open("eth1")
	if err != nil {
		log.Fatal(err)
	}
	defer p.Close()

	p.Wait(p.Now().Add(time.Second))
	in := make([]port.Packet, port.Batch)
	arrived, _, err := p.Poll(in, nil)
	if err != nil {
		log.Print(err)
	}
	for _, frame := range in[:arrived] {
		fmt.Println(len(frame.Data), frame.At)
	}
}
