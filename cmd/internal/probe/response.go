package probe

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/byteclock/byteclock/internal/stats"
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
	// bend allows for other links, which bend the line at high rates. A hump's
	// plateau pins the line near zero, so its rise can be trusted more.
	bend, humpBend = 0.25, 0.12
	// nearby is the most overload of a stream whose scatter shows the noise.
	nearby = 0.6
	// outlier is in standard deviations.
	outlier = 4
	// madToDeviation turns a median absolute deviation into a standard one.
	madToDeviation = 1.4826
)

// point is one stream's response.
type point struct {
	rate, overload float64
	// nanos is the time that it averages over.
	nanos float64
	// doubt is an error in overload that no length of stream would average out.
	doubt float64
}

// bent returns p with the doubt that other links bring, given that of a far point as a share of its overload.
func (p point) bent(share float64) point {
	p.doubt += math.Abs(share * p.overload * min(p.overload, 1))
	return p
}

func (p point) delivered() float64 { return p.rate / (1 + max(p.overload, 0)) }

// response is the line through some points.
type response struct {
	available, capacity units.Rate
	// The interval reaches scatter, for noise, and bias, for a bent line, to each side of available.
	scatter, bias units.Rate
	// reach is how far below the streams' mean rate it lies.
	reach units.Rate
	// points counts the nearby ones that shaped it.
	points int
	// noise is the variance of the overload of a stream of one nanosecond.
	noise float64
}

// line is overload = level + slope × (rate - centre).
type line struct {
	centre, level, slope float64
	// weight and spread give the variances of level and slope by their inverses.
	weight, spread float64
}

func (l line) at(rate float64) float64 { return l.level + l.slope*(rate-l.centre) }
func (l line) zero() float64           { return l.centre - l.level/l.slope }

// weight takes the noise as the variance of a stream of one nanosecond.
func (p point) weight(noise float64) float64 {
	return 1 / (noise/p.nanos + p.doubt*p.doubt)
}

// fitLine takes a guess at the capacity, or zero for none.
func fitLine(points []point, noise, capacity float64) (l line) {
	// No link delivers more than its capacity.
	var delivered []float64
	for _, p := range points {
		w := p.weight(noise)
		l.weight, l.centre, l.level = l.weight+w, l.centre+w*p.rate, l.level+w*p.overload
		delivered = append(delivered, p.delivered())
	}
	l.centre, l.level = l.centre/l.weight, l.level/l.weight
	// A weak prior, that the link is about half free, settles the slope when all rates are alike.
	steepest := 1 / stats.Median(delivered)
	prior, doubt := 0.7*steepest, 0.3*steepest
	if capacity > 0 {
		prior = min(1/capacity, steepest)
		doubt = prior / 3
	}
	l.spread = 1 / (doubt * doubt)
	l.slope = prior * l.spread
	for _, p := range points {
		l.spread += p.weight(noise) * (p.rate - l.centre) * (p.rate - l.centre)
		l.slope += p.weight(noise) * (p.rate - l.centre) * (p.overload - l.level)
	}
	l.slope = max(steepest/20, min(l.slope/l.spread, steepest))
	return l
}

// fitHinge fits the line to the faster points, and zero to the rest: a stream
// slower than the available bandwidth just empties the queue. Points are in order of rate.
func fitHinge(points []point, noise float64) (best line, fast []point) {
	least := math.Inf(1)
	for from := range points {
		l, misfit := fitLine(points[from:], noise, 0), 0.0
		for _, p := range points {
			miss := p.overload - max(l.at(p.rate), min(p.overload, 0)/2)
			misfit += p.weight(noise) * miss * miss
		}
		// A split must agree with its own line.
		if misfit < least && (from == 0 || points[from-1].rate < l.zero()) {
			best, fast, least = l, points[from:], misfit
		}
	}
	return best, fast
}

// fitResponse needs a point that was overloaded.
func fitResponse(all []point) (response, bool) {
	if !slices.ContainsFunc(all, func(p point) bool { return p.overload >= flatSlope }) {
		return response{}, false
	}
	slices.SortFunc(all, func(a, b point) int { return cmp.Compare(a.rate, b.rate) })
	// Until there are streams enough to show it, take the noise of bursty traffic: 10% in a millisecond.
	noise, near := 0.1*0.1*1e6, 0
	l, fast := fitHinge(all, noise)
	for range 3 {
		var kept []point
		kept, noise, near = withoutOutliers(all, l, noise)
		l, fast = fitHinge(kept, noise)
	}
	fit := l.response(all, fast, noise, near-2)
	fit.points = near
	return fit, true
}

// response reads a line that was fitted to the fast ones of all points.
func (l line) response(all, fast []point, noise float64, freedom int) response {
	// reach is how far the line is followed beyond the points. The less the nearby
	// ones vouch for its slope, the more it may belong to another link.
	reach, vouched := l.level/l.slope, 0.0
	for _, p := range fast {
		if l.at(p.rate) < nearby {
			vouched += p.weight(noise) * (p.rate - l.centre) * (p.rate - l.centre) / l.spread
		}
	}
	var most float64
	for _, p := range all {
		most = max(most, p.delivered())
	}
	return response{
		available: units.Rate(max(most/200, min(l.zero(), most))), capacity: units.Rate(1 / l.slope),
		scatter: units.Rate(min(studentT(freedom)*math.Sqrt(1/l.weight+reach*reach/l.spread)/l.slope, most)),
		bias:    units.Rate(min(math.Abs(reach)*(0.05+bend*(1-vouched*vouched)), most)),
		reach:   units.Rate(min(math.Abs(reach), most)), noise: noise,
	}
}

// withoutOutliers drops the few streams that a stall of some host threw far
// off the line, and returns the noise of the nearby ones and their number.
func withoutOutliers(points []point, l line, assumed float64) (kept []point, noise float64, near int) {
	miss := func(p point) float64 { return (p.overload - l.at(p.rate)) * math.Sqrt(p.nanos) }
	isNear := func(p point) bool { return l.at(p.rate) > 0 && l.at(p.rate) < nearby }
	var misses []float64
	for _, p := range points {
		if isNear(p) {
			misses = append(misses, miss(p))
		}
	}
	if len(misses) < 4 {
		return points, assumed, len(misses)
	}
	centre := stats.Median(misses)
	for i := range misses {
		misses[i] = math.Abs(misses[i] - centre)
	}
	slices.Sort(misses)
	limit := max(outlier*madToDeviation*stats.Median(misses), misses[len(misses)*3/4-1])
	for _, p := range points {
		if !isNear(p) {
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
