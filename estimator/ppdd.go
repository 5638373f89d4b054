// Packet-pair dispersion and delay (ppdd), from chapter 8 of Ciaccia's thesis
// (2020).
//
// Two packets sent back to back leave the narrow link one packet time apart.
// Cross traffic can widen or close that gap only by delaying one of them, so
// the pairs whose two delays are both low still show the capacity.

package estimator

import (
	"cmp"
	"math"
	"slices"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// firstDelayQuantile bounds the first packet's delay in the pairs that count.
	firstDelayQuantile = 0.3
	// fewestPairs is the size of the paper's selection.
	fewestPairs = 6
	// mostPairs is where the weights of further pairs have all but vanished.
	mostPairs = 40
	// kernelWidth is the paper's 2 Mb/s at 300 Mb/s.
	kernelWidth = 2.0 / 300
	// maxDrift bounds the difference between two hosts' clock rates.
	maxDrift = 500e-6
)

type pair struct {
	// sent is when the first packet left, and first and second are the one-way
	// delays, all in nanoseconds from those of the first pair.
	sent, first, second float64
	sendRate, rate      float64
	// long means that it spans several packets.
	long bool
}

// lateness ranks pairs. Long ones are used where stamps are noisy, and there
// the second delay alone would favour those that the noise shortened.
func (p pair) lateness() float64 {
	if p.long {
		return (p.first + p.second) / 2
	}
	return p.second
}

// PPDD finds the capacity of a path's narrow link. Its zero value is ready to use.
type PPDD struct {
	pairs  []pair
	origin Probe
}

// Add takes a pair, or a longer burst whose second half then serves as the
// pair: its first half spends the tokens that a shaper has saved.
func (p *PPDD) Add(burst []Probe) {
	if len(burst) < 2 {
		return
	}
	if burst = burst[(len(burst)-1)/2:]; len(burst) > 3 {
		// Software forwards a packet sooner when nothing follows it.
		burst = burst[:len(burst)-1]
	}
	first, last := burst[0], burst[len(burst)-1]
	if slices.ContainsFunc(burst, func(p Probe) bool { return p.Lost }) || last.Arrived <= first.Arrived {
		return
	}
	if len(p.pairs) == 0 {
		p.origin = first
	}
	var bytes units.Bytes
	for _, probe := range burst[1:] {
		bytes += probe.Size
	}
	delay := func(of Probe) float64 { return float64(of.Arrived - p.origin.Arrived - (of.Sent - p.origin.Sent)) }
	p.pairs = append(p.pairs, pair{
		sent: float64(first.Sent - p.origin.Sent), first: delay(first), second: delay(last), long: bytes > 2*first.Size,
		sendRate: float64(units.RateOf(bytes, max(last.Sent.Sub(first.Sent), 1))),
		rate:     float64(units.RateOf(bytes, last.Arrived.Sub(first.Arrived))),
	})
}

// Capacity returns the density peak of the least delayed pairs' rates, and
// the share of those pairs that support it. The bound is AtLeast if the path
// did not slow them, so that the sender was the limit.
func (p *PPDD) Capacity() (capacity Estimate, support float64, ok bool) {
	if len(p.pairs) < fewestPairs {
		return Estimate{}, 0, false
	}
	chosen := leastDelayed(withoutDrift(p.pairs))
	// The paper keeps the best six alone. Letting the rest count for less
	// costs nothing when those agree, and breaks the tie when they do not.
	weight := func(rank int) float64 { return math.Exp(-float64(rank) / fewestPairs) }
	var peak pair
	var best, all float64
	for rank, centre := range chosen {
		var density float64
		var sum pair
		for otherRank, other := range chosen {
			distance := (other.rate/centre.rate - 1) / kernelWidth
			w := weight(otherRank) * math.Exp(-distance*distance/2)
			density, sum.rate, sum.sendRate = density+w, sum.rate+w*other.rate, sum.sendRate+w/other.sendRate
		}
		if density > best {
			best, peak = density, pair{rate: sum.rate / density, sendRate: density / sum.sendRate}
		}
		all += weight(rank)
	}
	capacity.Rate = units.Rate(peak.rate)
	if peak.rate > peak.sendRate*(1-3*kernelWidth) {
		capacity = Estimate{units.Rate(min(peak.rate, peak.sendRate)), AtLeast}
	}
	return capacity, best / all, true
}

// leastDelayed keeps the pairs whose first delay is low, in order of their second.
func leastDelayed(pairs []pair) []pair {
	slices.SortStableFunc(pairs, func(a, b pair) int { return cmp.Compare(a.first, b.first) })
	pairs = pairs[:max(int(firstDelayQuantile*float64(len(pairs))), min(4*fewestPairs, len(pairs)))]
	slices.SortStableFunc(pairs, func(a, b pair) int { return cmp.Compare(a.lateness(), b.lateness()) })
	return pairs[:min(len(pairs), mostPairs)]
}

// withoutDrift returns a copy of pairs, less the slope between the low delays
// of their first and last thirds, if that stands out from the scatter of those.
func withoutDrift(pairs []pair) []pair {
	low := func(part []pair) (level pair, scatter float64) {
		part = slices.SortedFunc(slices.Values(part), func(a, b pair) int { return cmp.Compare(a.first, b.first) })
		return part[len(part)/50], part[len(part)/10].first - part[0].first
	}
	third := len(pairs) / 3
	early, earlyScatter := low(pairs[:third])
	late, lateScatter := low(pairs[len(pairs)-third:])
	pairs = slices.Clone(pairs)
	if math.Abs(late.first-early.first) < min(earlyScatter, lateScatter)/2 {
		return pairs
	}
	drift := max(-maxDrift, min((late.first-early.first)/(late.sent-early.sent+tiny), maxDrift))
	for i, p := range pairs {
		pairs[i].first, pairs[i].second = p.first-drift*p.sent, p.second-drift*p.sent
	}
	return pairs
}
