// Package estimator reads bandwidth from the gaps between packets.
package estimator

import "github.com/byteclock/byteclock/internal/units"

// Probe is one packet of a train. The two times are on different clocks.
type Probe struct {
	Sent, Arrived units.Time
	// Size is on the wire.
	Size units.Bytes
	// Lost means that there is no arrival time.
	Lost bool
}
