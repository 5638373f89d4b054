package probe

// A link can get faster during a measurement: a radio steps up, or a software
// switch warms its caches and page tables. Its queue then empties at the new
// rate, above the old capacity, which no lull in cross traffic can bring about.

import (
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/stats"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// A new rate is between leastSpeedUp and mostSpeedUp times the capacity.
	// Probes that come faster still were bunched by a shorter route or a clock's step.
	leastSpeedUp, mostSpeedUp = 1.25, 5
	// shortestSpeedUp is how long the probes must keep that rate.
	shortestSpeedUp = 4 * time.Millisecond
)

// speedUp returns the new rate that a stream shows, or zero. Its probes are of
// one size, and the first met a queue, so no bucket has tokens left.
func speedUp(t train, capacity units.Rate) units.Rate {
	var arrivals []units.Time
	for _, p := range t {
		if !p.Lost {
			arrivals = append(arrivals, p.Arrived)
		}
	}
	slices.Sort(arrivals)
	size := t[0].Size
	from, to := furthestAhead(arrivals, (leastSpeedUp * capacity).Nanos(size))
	if to-from < leastHump || arrivals[to].Sub(arrivals[from]) < shortestSpeedUp {
		return 0
	}
	// The rush after a stall only makes up for the pause before it.
	var pause time.Duration
	for i := range from {
		pause = max(pause, arrivals[i+1].Sub(arrivals[i]))
	}
	if gained := capacity.TimeFor(units.Bytes(to-from)*size) - arrivals[to].Sub(arrivals[from]); gained < 2*pause {
		return 0
	}
	// The median of some parts is proof against a short stall.
	const parts = 5
	var rates []float64
	for step, i := (to-from)/parts, from; len(rates) < parts; i += step {
		rates = append(rates, float64(units.RateOf(units.Bytes(step)*size, max(arrivals[i+step].Sub(arrivals[i]), 1))))
	}
	if rate := units.Rate(stats.Median(rates)); rate > leastSpeedUp*capacity && rate < mostSpeedUp*capacity {
		return rate
	}
	return 0
}

// furthestAhead returns the stretch over which arrivals gained most on one every gap nanoseconds.
func furthestAhead(arrivals []units.Time, gap float64) (from, to int) {
	var most float64
	for start, i := 0, 1; i < len(arrivals); i++ {
		if gain := float64(i-start)*gap - float64(arrivals[i]-arrivals[start]); gain <= 0 {
			start = i
		} else if gain > most {
			most, from, to = gain, start, i
		}
	}
	return from, to
}
