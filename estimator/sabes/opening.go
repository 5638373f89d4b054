package sabes

import (
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// Capacity from a flow's first ACKs, while slow start sends back to back
// (section 6.1.1 of the thesis).
const (
	// openingAcks is the thesis's α. Its formula needs the sender's line rate,
	// which an observer does not know.
	openingAcks = 64
	leastAcks   = 10
	strongMode  = 0.3
	trainLength = 4
)

type opening struct {
	bytes, gaps [openingAcks]float32
	count       int
}

func (o *opening) add(n units.Bytes, gap time.Duration) {
	if o.count < openingAcks {
		o.bytes[o.count], o.gaps[o.count] = float32(n), float32(gap)
		o.count++
	}
}

// rates returns the rate of every run of length ACKs, in order, without outliers.
func (o *opening) rates(length int, w window) window {
	for end := length; end <= o.count; end++ {
		var bytes, gaps float32
		for i := end - length; i < end; i++ {
			bytes, gaps = bytes+o.bytes[i], gaps+o.gaps[i]
		}
		w = append(w, sample{rate: bytes * 8e9 / gaps})
	}
	slices.SortFunc(w, byRate)
	return w.withoutOutliers()
}

// bins splits a window into equal ranges of rate, and names the fullest: the
// faster, in a tie.
func (w window) bins() (bins [inputs]window, fullest int) {
	top := w[len(w)-1].rate
	for i := range bins {
		n := 0
		for n < len(w) && (i == inputs-1 || w[n].rate < top*float32(i+1)/inputs) {
			n++
		}
		if bins[i], w = w[:n], w[n:]; n >= len(bins[fullest]) {
			fullest = i
		}
	}
	return bins, fullest
}

// capacity is the strongest mode of pairs, if one is strong. Otherwise it is
// their first mode above that of trains, which cross traffic slows more.
func (o *opening) capacity() units.Rate {
	if o.count < leastAcks {
		return 0
	}
	var forPairs, forTrains [openingAcks]sample
	rates := o.rates(1, forPairs[:0])
	pairs, chosen := rates.bins()
	if float64(len(pairs[chosen])) <= strongMode*float64(len(rates)) {
		trains, main := o.rates(trainLength, forTrains[:0]).bins()
		for i, bin := range pairs {
			isMode := len(bin) > len(pairs[max(i-1, 0)]) && len(bin) >= len(pairs[min(i+1, inputs-1)])
			if isMode && bin.quantile(0.5) > trains[main].quantile(0.5) {
				chosen = i
				break
			}
		}
	}
	return units.Rate(pairs[chosen].quantile(0.5))
}
