package probe

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/byteclock/byteclock/internal/units"
)

// While the tight link's queue stays busy, a stream at rate R is stretched by
//
//	overload = (R - available) / capacity
//
// (Melander, Björkman and Gunningberg, "A New End-to-End Probing and Analysis
// Method for Estimating Bandwidth Bottlenecks", 2000). A line through several
// streams crosses zero at the available bandwidth.

const (
	// bend allows for other links, which bend the line at high rates. It is the
	// error of a point as a share of its overload.
	bend = 0.1
	// nearby is the most overload of a stream whose scatter shows the noise.
	nearby = 0.6
	// outlier is in standard deviations.
	outlier = 4
)

// point is one stream's response.
type point struct {
	rate, overload float64
	// nanos is the time that it averages over.
	nanos float64
}

// response is the line through some points.
type response struct {
	available, capacity units.Rate
	// margin is the half-width of the interval around available.
	margin units.Rate
	// points counts the nearby ones that shaped it.
	points int
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// line is overload = level + slope × (rate - centre).
type line struct {
	centre, level, slope float64
	// weight and spread give the variances of level and slope by their inverses.
	weight, spread float64
}

func (l line) at(rate float64) float64 { return l.level + l.slope*(rate-l.centre) }
func (l line) zero() float64           { return l.centre - l.level/l.slope }

// fitLine weighs each point by its noise, which is the variance of a stream of one nanosecond.
func fitLine(points []point, noise float64) (l line) {
	weigh := func(p point) float64 { return 1 / (noise/p.nanos + bend*bend*p.overload*p.overload) }
	// No link delivers more than its capacity.
	var delivered []float64
	for _, p := range points {
		w := weigh(p)
		l.weight, l.centre, l.level = l.weight+w, l.centre+w*p.rate, l.level+w*p.overload
		delivered = append(delivered, p.rate/(1+max(p.overload, 0)))
	}
	l.centre, l.level = l.centre/l.weight, l.level/l.weight
	// A weak prior, that the link is about half free, settles the slope when all rates are alike.
	steepest := 1 / median(delivered)
	l.spread = 1 / math.Pow(0.3*steepest, 2)
	l.slope = 0.7 * steepest * l.spread
	for _, p := range points {
		l.spread += weigh(p) * (p.rate - l.centre) * (p.rate - l.centre)
		l.slope += weigh(p) * (p.rate - l.centre) * (p.overload - l.level)
	}
	l.slope = max(steepest/20, min(l.slope/l.spread, steepest))
	return l
}

// fitResponse fits all the points that can be trusted. It needs one that was overloaded.
func fitResponse(all []point) (response, bool) {
	points := slices.DeleteFunc(slices.Clone(all), func(p point) bool { return p.overload < flatSlope })
	if len(points) == 0 {
		return response{}, false
	}
	// Until there are streams enough to show it, take the noise of bursty traffic: 10% in a millisecond.
	noise := 0.1 * 0.1 * 1e6
	l := fitLine(points, noise)
	near := 0
	for range 4 {
		// A stream slower than the available bandwidth empties the queue, and leaves the line.
		points = slices.DeleteFunc(slices.Clone(all), func(p point) bool { return p.overload < flatSlope && p.rate < l.zero() })
		points, noise, near = withoutOutliers(points, l, noise)
		l = fitLine(points, noise)
	}
	// The last term is for the bend, which does not average out.
	reach := l.level / l.slope
	deviation := math.Sqrt(1/l.weight+reach*reach/l.spread) / l.slope
	margin := studentT(near-2)*deviation + bend/2*math.Abs(reach)
	return response{
		available: units.Rate(max(l.zero(), l.centre/100)), capacity: units.Rate(1 / l.slope),
		margin: units.Rate(margin), points: near,
	}, true
}

// withoutOutliers drops the few streams that a stall of some host threw far
// off the line, and returns the noise of the nearby ones and their number.
func withoutOutliers(points []point, l line, assumed float64) (kept []point, noise float64, near int) {
	miss := func(p point) float64 { return (p.overload - l.at(p.rate)) * math.Sqrt(p.nanos) }
	var misses []float64
	for _, p := range points {
		if l.at(p.rate) < nearby {
			misses = append(misses, miss(p))
		}
	}
	if len(misses) < 4 {
		return points, assumed, len(misses)
	}
	centre := median(misses)
	for i := range misses {
		misses[i] = math.Abs(misses[i] - centre)
	}
	slices.Sort(misses)
	const madToDeviation = 1.4826
	limit := max(outlier*madToDeviation*median(misses), misses[len(misses)*3/4-1])
	for _, p := range points {
		if l.at(p.rate) >= nearby {
			kept = append(kept, p)
		} else if math.Abs(miss(p)-centre) <= max(limit, flatSlope*math.Sqrt(p.nanos)) {
			kept, noise, near = append(kept, p), noise+miss(p)*miss(p), near+1
		}
	}
	// The floor keeps weights finite on a path with no noise at all.
	return kept, max(noise/float64(max(near-2, 1)), 1), near
}

// studentT is the multiple of a standard error for 95%. Aiming above nine in
// ten leaves room for cross traffic whose bursts outlast a stream.
func studentT(freedom int) float64 {
	return distuv.StudentsT{Sigma: 1, Nu: float64(max(freedom, 2))}.Quantile(0.975)
}
