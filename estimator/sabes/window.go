package sabes

import (
	"cmp"
	"math"
)

const (
	// A window is accepted when its mean and median are within greatestSkew,
	// and its quartiles leastSpread apart, as shares of capacity (equation 6.5).
	greatestSkew = 0.1
	leastSpread  = 3 * greatestSkew

	// inputs is the number of bins, and of points on the density.
	inputs      = 10
	kernelWidth = 0.2
	// densityTop is the last point, past the capacity to take in late stamps.
	densityTop = 1.35
)

// sample is the rate between two ACKs and the nanoseconds between them.
type sample struct{ rate, gap float32 }

func byRate(a, b sample) int { return cmp.Compare(a.rate, b.rate) }

// window holds samples in order of rate, as shares of capacity.
type window []sample

func (w window) quantile(q float64) float64 {
	return float64(w[int(q*float64(len(w)-1)+0.5)].rate)
}

// withoutOutliers applies the interquartile rule.
func (w window) withoutOutliers() window {
	low, high := w.quantile(0.25), w.quantile(0.75)
	reach := 1.5 * (high - low)
	for float64(w[0].rate) < low-reach {
		w = w[1:]
	}
	for float64(w[len(w)-1].rate) > high+reach {
		w = w[:len(w)-1]
	}
	return w
}

// heuristic returns the mean, and whether the window's shape vouches for it.
func (w window) heuristic() (mean float64, ok bool) {
	for _, s := range w {
		mean += float64(s.rate)
	}
	mean /= float64(len(w))
	return mean, math.Abs(mean-w.quantile(0.5)) <= greatestSkew && w.quantile(0.75)-w.quantile(0.25) >= leastSpread
}

func (w window) histogram() (shares [inputs]float64) {
	for _, s := range w {
		shares[int(min(s.rate*inputs, inputs-1))] += 1 / float64(len(w))
	}
	return shares
}

// density samples a Gaussian kernel density at even steps. Unlike the thesis,
// it weighs each rate by how long it held: offloads send in bursts, and then a
// few long gaps hold all the cross traffic.
func (w window) density() (points [inputs]float64) {
	total := 0.0
	for _, s := range w {
		total += float64(s.gap)
	}
	for _, s := range w {
		for i := range points {
			distance := (min(float64(s.rate), densityTop) - densityTop*float64(i)/(inputs-1)) / kernelWidth
			points[i] += math.Exp(-distance*distance/2) * float64(s.gap) / total
		}
	}
	return points
}
