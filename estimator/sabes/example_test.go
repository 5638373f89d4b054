package sabes_test

import (
	"fmt"
	"time"

	"github.com/byteclock/byteclock/estimator/sabes"
	"github.com/byteclock/byteclock/pacer"
)

func Example() {
	// On a 100 Mb/s link, every six packets of the flow are followed by four of another.
	const packet, packetTime = 1538, 123040 * time.Nanosecond
	e := sabes.New(sabes.KDE, nil)
	var now pacer.Time
	var available pacer.Rate
	for i := range 3000 {
		if now = now.Add(packetTime); i%6 == 0 {
			now = now.Add(4 * packetTime)
		}
		if estimate, ok := e.Ack(now, packet, 20*time.Millisecond); ok {
			available = estimate
		}
	}
	fmt.Printf("about %.1f of %.1f Gb/s is available\n", available/e.Capacity(), e.Capacity()/1e9)
	// Output: about 0.6 of 0.1 Gb/s is available
}
