package tcpsim

// The simulations of Ciaccia's thesis (2020, section 6.2): Reno flows from one
// host at 1 Gb/s share a 100 Mb/s link with thirty on-off Pareto sources. The
// thesis does not give the sources' periods or the buffer, so those are ours.

import (
	"math"
	"math/rand/v2"
	"slices"
	"sort"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/estimator/sabes"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	dumbbellRate = 100 * units.Mbps
	crossSources = 30
	// A source is on for half the time, in periods of this mean and Pareto shape.
	meanPeriod  = 500 * time.Millisecond
	periodShape = 1.5
)

// Dumbbell is one of those simulations.
type Dumbbell struct {
	Flows int
	RTT   time.Duration
	// Load is the cross traffic's share of the link.
	Load     float64
	Duration time.Duration
	Seed     uint64
}

// Score runs the simulation and scores each method, from the ACKs at the
// sender. As in the thesis, what is available is what the Pareto sources leave:
// the other TCP flows do not count against it. A nil model means the built-in one.
func (d Dumbbell) Score(model *sabes.Model) ([]Score, error) {
	scores := newScores()
	return scores, d.each(func(f observed) { f.score(scores, model) })
}

func (d Dumbbell) each(visit func(observed)) error {
	config := Config{
		Path:   link.Config{Seed: d.Seed, Hops: []link.Hop{{Rate: units.Gbps}, {Rate: dumbbellRate, Delay: d.RTT / 2, Buffer: 1000 * Wire}}},
		Return: d.RTT / 2, Burst: 1, AckEvery: 2, Backoff: 0.5,
	}
	path, err := link.NewPath(config.Path)
	if err != nil {
		return err
	}
	random := rand.New(rand.NewPCG(d.Seed, 3))
	cross := d.crossTraffic(random)
	flows := make([]*flow, d.Flows)
	for i := range flows {
		flows[i] = newFlow(config, path, uint64(i))
		flows[i].now = units.Time(random.Int64N(int64(d.RTT)))
	}
	for waiting := cross; ; {
		f := slices.MinFunc(flows, func(a, b *flow) int { return int(a.now - b.now) })
		if f.now >= units.Time(d.Duration) {
			break
		}
		for ; len(waiting) > 0 && waiting[0] <= f.now; waiting = waiting[1:] {
			path.Traverse(waiting[0], link.Frame{Size: Wire})
		}
		f.step()
	}
	available := func(from, to units.Time) units.Rate {
		before := func(t units.Time) int { return sort.Search(len(cross), func(i int) bool { return cross[i] >= t }) }
		to = min(to, units.Time(d.Duration))
		from = min(from, to.Add(-time.Millisecond))
		return max(dumbbellRate-units.RateOf(Wire*units.Bytes(before(to)-before(from)), to.Sub(from)), 0)
	}
	for _, f := range flows {
		visit(observed{Trace: f.Trace, capacity: dumbbellRate, available: available, lag: d.RTT})
	}
	return nil
}

// crossTraffic returns the time of every packet, in order.
func (d Dumbbell) crossTraffic(random *rand.Rand) (times []units.Time) {
	gap := (dumbbellRate * units.Rate(2*d.Load/crossSources)).Nanos(Wire)
	period := func() float64 {
		return float64(meanPeriod) * (periodShape - 1) / periodShape * math.Exp(random.ExpFloat64()/periodShape)
	}
	for source := range crossSources {
		on := source%2 == 0
		for at, end := 0.0, random.Float64()*period(); at < float64(d.Duration); at, end, on = end, end+period(), !on {
			for at += random.Float64() * gap; on && at < min(end, float64(d.Duration)); at += gap {
				times = append(times, units.Time(at))
			}
		}
	}
	slices.Sort(times)
	return times
}
