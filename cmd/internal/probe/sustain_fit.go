package probe

// Each hump gives the response two points: the busy segments of its rise, and
// those of its plateau. The segments of one point share a rate, so their
// scatter shows the noise whatever the line may be.

import (
	"math"
	"slices"

	"github.com/byteclock/byteclock/internal/units"
)

// crossLoss is the most by which cross traffic is taken to lose more than the probes.
const crossLoss = 0.08

// scatter sums up how far segments lie from their points.
type scatter struct {
	// products is the sum over neighbouring segments.
	squares, products float64
	segments, points  int
}

func (s *scatter) add(part []segment, p point, background float64, capacity units.Rate) {
	s.points++
	var last float64
	for _, seg := range part {
		if !seg.busy {
			last = 0
			continue
		}
		// The segment where a rise ends has another rate, which is allowed for.
		miss := seg.overload(background) - p.overload - (float64(seg.rate())-p.rate)/max(float64(capacity), p.delivered())
		miss *= seg.send / math.Sqrt(max(seg.send, seg.bytes*8e9/p.rate))
		s.squares, s.products, s.segments, last = s.squares+miss*miss, s.products+miss*last, s.segments+1, miss
	}
}

func (s scatter) freedom() int { return s.segments - s.points }

// noise returns the variance of the overload of a stream of one nanosecond.
// The one assumed counts for less, the more segments there are.
func (s scatter) noise(assumed float64) float64 {
	freedom := max(float64(s.freedom()), 1)
	// Neighbours share an anchor, whose error cancels in their sum; long bursts do the opposite (Newey and West, 1987).
	correlation := (s.products/max(s.squares, 1) + float64(s.points)/float64(s.segments)) * float64(s.freedom()) / float64(s.freedom()+4)
	return (s.squares + assumed/freedom) / freedom * max(1+2*correlation, 0.3)
}

// usableParts returns the rises and plateaus that were busy for long enough to make a point.
func (r *sustainer) usableParts() [][]segment {
	var usable [2][][]segment
	for _, h := range r.humps {
		for kind, part := range r.read(h) {
			if busyPart(part).probes >= 2*windowProbes {
				usable[kind] = append(usable[kind], part)
			}
		}
	}
	// A rise may overflow a link beside a policer while that still has tokens, and the two losses look alike.
	if r.policed && len(usable[plateauPart]) > 0 {
		return usable[plateauPart]
	}
	return slices.Concat(usable[:]...)
}

func (r *sustainer) refit() {
	var points []point
	var spread scatter
	var load, lost, weight float64
	if r.fit.available > 0 {
		load = max(1-float64(r.fit.available/r.fit.capacity), 0)
	}
	assumed := float64(max(r.noise, clearDelay)) / windowPerNoise
	// The faster a stream, the nearer to the capacity it comes out.
	capacity := float64(r.burstRate)
	for _, part := range r.usableParts() {
		sum := busyPart(part)
		p := point{rate: float64(sum.rate()), overload: sum.overload(r.background), nanos: sum.send}.bent(humpBend)
		// Bursts of cross traffic lose more at a full queue than even probes do.
		loss := max(sum.loss()-r.background, 0)
		p.doubt += min(loss, crossLoss) * load
		points, capacity = append(points, p), max(capacity, p.delivered())
		lost, weight = lost+loss*p.weight(assumed), weight+p.weight(assumed)
		spread.add(part, p, r.background, r.fit.capacity)
	}
	if len(points) == 0 {
		r.fit = response{capacity: r.fit.capacity}
		return
	}
	noise := spread.noise(assumed)
	// Points may disagree by more than their own scatter explains, as when the path's rate wanders.
	noise *= max(misfit(points, fitLine(points, noise, capacity), noise), 1)
	r.fit = fitLine(points, noise, capacity).response(points, points, noise, spread.freedom())
	r.fit.points, r.loss = spread.segments, lost/weight
}

// misfit returns chi-squared for each degree of freedom, or zero if the points are too few.
func misfit(points []point, l line, noise float64) (sum float64) {
	if len(points) <= 3 {
		return 0
	}
	for _, p := range points {
		sum += p.weight(noise) * math.Pow(p.overload-l.at(p.rate), 2)
	}
	return sum / float64(len(points)-2)
}

func (r *sustainer) interval() Bandwidth {
	if r.fit.available == 0 {
		return Bandwidth{Available: r.guess, High: 2 * r.guess}
	}
	b := r.around(r.fit)
	// What cross traffic lost at a full queue, the probes took for free.
	b.Low -= units.Rate(min(r.loss, crossLoss)) * max(r.fit.capacity-r.fit.available, 0)
	b.Reliable = r.fit.points >= fewestSegments
	return b
}
