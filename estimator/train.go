// Package estimator reads bandwidth from the gaps between packets.
//
// A train is a run of probes in sending order. All sizes and rates are on the
// wire. The package does no I/O and reads no clock.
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

// Estimator reads the available bandwidth from one train. It reuses its own
// scratch space, so it serves one goroutine, and it allocates only when a train
// is longer than any before.
type Estimator interface {
	// Estimate reports false if the train says nothing, as when too few of its
	// probes arrived.
	Estimate(train []Probe) (Estimate, bool)
}

// Estimate is what one train says of the available bandwidth.
type Estimate struct {
	// Rate is above zero.
	Rate  units.Rate
	Bound Bound
}

// Bound says where the available bandwidth lies against the rates that a train tried.
type Bound uint8

// Outside a train's range, an estimate is a limit or an extrapolation.
const (
	Within  Bound = iota // between its lowest and highest rate
	AtLeast              // above them all: no queue grew
	AtMost               // below them all: a queue grew from the start
)

func (b Bound) String() string {
	switch b {
	case AtLeast:
		return "at least"
	case AtMost:
		return "at most"
	default:
		return "within"
	}
}

// minArrivals is the fewest stamped probes from which a trend is read.
const minArrivals = 4

// trimLost cuts the lost probes off both ends of a train, and returns nothing
// if what remains is too little to read.
func trimLost(train []Probe) []Probe {
	first, last, arrivals := 0, 0, 0
	for i := range train {
		if train[i].Lost {
			continue
		}
		if arrivals == 0 {
			first = i
		}
		last = i
		arrivals++
	}
	if arrivals < minArrivals || train[last].Sent <= train[first].Sent {
		return nil
	}
	return train[first : last+1]
}

// plausible rejects the zeros, infinities and NaNs that broken stamps produce.
func plausible(rate units.Rate) bool { return rate > 0 && rate < 1e6*units.Gbps }
