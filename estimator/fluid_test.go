package estimator_test

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	jumbo       = 9038
	clockOffset = units.Time(1234 * time.Second)
)

// risingRates returns a rate for each probe: rungs of the given length, each spread times the last.
func risingRates(lowest units.Rate, spread float64, rungs, length int) []units.Rate {
	rates := make([]units.Rate, rungs*length)
	for i := range rates {
		rates[i] = lowest * units.Rate(math.Pow(spread, float64(i/length)))
	}
	return rates
}

// throughFluid sends probes through one queue whose cross traffic is perfectly smooth.
func throughFluid(rates []units.Rate, capacity, available units.Rate) []estimator.Probe {
	train := make([]estimator.Probe, len(rates))
	var sent, wait float64
	for i, rate := range rates {
		train[i] = estimator.Probe{Sent: units.Time(sent), Arrived: clockOffset + units.Time(sent+wait), Size: jumbo}
		gap := rate.Nanos(jumbo)
		sent += gap
		wait = max(0, wait+gap*float64((rate-available)/capacity))
	}
	return train
}

// coalesce holds each arrival until the next periodic interrupt.
func coalesce(train []estimator.Probe, period time.Duration) []estimator.Probe {
	for i := range train {
		train[i].Arrived += units.Time(period) - train[i].Arrived%units.Time(period) + units.Time(i)
	}
	return train
}

func relativeError(got, want units.Rate) float64 { return math.Abs(float64(got/want) - 1) }
