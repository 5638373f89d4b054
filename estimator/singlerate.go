// Tests of whether a stream at one rate was too fast for its path.
//
// Pathload: Jain and Dovrolis, "End-to-End Available Bandwidth" (SIGCOMM 2002).
// IMR: Kang and Loguinov, "IMR-Pathload" (PAM 2008). PRC-MT: Kang and Loguinov,
// "Characterizing Tight-Link Bandwidth of Multi-Hop Paths Using Probing
// Response Curves" (IWQoS 2010). Constants follow Yin's dissertation (2017).

package estimator

import (
	"math"

	"github.com/byteclock/byteclock/internal/stats"
)

// Test is a way to judge a stream.
type Test uint8

// The first three look for a trend in one-way delays, and differ in how they remove noise.
const (
	Pathload   Test = iota // medians of √n groups
	IMRAverage             // means of ten windows
	IMRWavelet             // three levels of Daubechies-4 scale coefficients
	PRCMT                  // the receive rate against the send rate
)

// SingleRate is the Estimator for the methods that try one rate at a time.
type SingleRate struct {
	Test Test
	// Despike puts one pass of BASS in front of the test.
	Despike bool

	bass   BASS
	delays []float64
}

// Judge reads a stream at one rate. The available bandwidth is AtLeast or
// AtMost that rate, or Within the grey region around it if the test is unsure.
func (s *SingleRate) Judge(stream []Probe) (Estimate, bool) {
	var gaps []Gap
	if s.Despike {
		gaps = s.bass.despike(stream)
	} else {
		s.bass.gaps = AppendGaps(s.bass.gaps[:0], stream)
		gaps = s.bass.gaps
	}
	sum := total(gaps)
	if !plausible(sum.sendRate()) {
		return Estimate{}, false
	}
	estimate := Estimate{sum.sendRate(), AtLeast}
	if s.Test != PRCMT {
		estimate.Bound = trend(s.denoise(gaps), sum.Send)
	} else if sum.Receive > sum.Send*(1+margin) {
		estimate.Bound = AtMost
	}
	return estimate, true
}

// Estimate judges each rate of a train as a stream of its own, and returns the
// highest before those that were all too fast.
func (s *SingleRate) Estimate(train []Probe) (Estimate, bool) {
	var result Estimate
	for end := len(train); end > 1; {
		begin := rungStart(train[:end])
		verdict, ok := s.Judge(train[begin:end])
		switch {
		case !ok:
		case verdict.Bound == AtMost:
			result = verdict
		case result.Rate == 0:
			return verdict, true
		default:
			return Estimate{verdict.Rate, Within}, true
		}
		end = begin + 1
	}
	return result, result.Rate > 0
}

// rungStart returns where a train's last rate begins. It compares runs of
// gaps, so that a sender's jitter is not taken for a step.
func rungStart(train []Probe) int {
	const run, step = 8, 1.05
	meanGap := func(from, to int) float64 { return float64(train[to].Sent-train[from].Sent) / float64(to-from) }
	last := len(train) - 1
	for at := last - run; at >= run; at-- {
		rung := meanGap(at, last)
		if meanGap(at-1, at) > step*rung && meanGap(at-run, at) > step*rung && meanGap(0, at) > step*rung {
			return at
		}
	}
	return 0
}

func (s *SingleRate) denoise(gaps []Gap) []float64 {
	delays := append(s.delays[:0], 0)
	for i, gap := range gaps {
		delays = append(delays, delays[i]+gap.Receive-gap.Send)
	}
	s.delays = delays
	switch s.Test {
	case IMRAverage:
		return reduceGroups(delays, min(10, len(delays)), mean)
	case IMRWavelet:
		return waveletScale(waveletScale(waveletScale(delays)))
	default:
		return reduceGroups(delays, int(math.Sqrt(float64(len(delays)))), stats.MedianInPlace)
	}
}

// reduceGroups replaces values, in place, by one for each of some equal groups.
func reduceGroups(values []float64, groups int, reduce func([]float64) float64) []float64 {
	for g := range groups {
		values[g] = reduce(values[g*len(values)/groups : (g+1)*len(values)/groups])
	}
	return values[:groups]
}

func mean(values []float64) (sum float64) {
	for _, value := range values {
		sum += value
	}
	return sum / float64(len(values))
}

// daubechies4 is the low-pass filter: (1+√3, 3+√3, 3-√3, 1-√3) / 4√2.
// Its gain is √2.
var daubechies4 = [...]float64{0.4829629131445341, 0.8365163037378077, 0.2241438680420134, -0.1294095225512603}

// waveletScale halves values in place, unless too few would remain to show a trend.
func waveletScale(values []float64) []float64 {
	half := (len(values) - 2) / 2
	if half < minArrivals {
		return values
	}
	for i := range half {
		var sum float64
		for k, weight := range daubechies4 {
			sum += weight * values[2*i+k]
		}
		values[i] = sum / math.Sqrt2
	}
	return values[:half]
}

// trend applies Pathload's pairwise comparison test (PCT) and pairwise
// difference test (PDT). One decides if the other is unsure or agrees.
func trend(delays []float64, duration float64) Bound {
	// Clock drift and whole-number stamps can fake a change this small.
	noise := 2 + maxDrift*duration/float64(len(delays))
	var rises, travel float64
	for i := 1; i < len(delays); i++ {
		rises += indicator(delays[i] > delays[i-1]+noise)
		travel += max(math.Abs(delays[i]-delays[i-1]), 3*noise)
	}
	pct, pdt := rises/float64(len(delays)-1), (delays[len(delays)-1]-delays[0])/travel
	switch votes := indicator(pct > 0.66) - indicator(pct < 0.54) + indicator(pdt > 0.55) - indicator(pdt < 0.45); {
	case votes > 0:
		return AtMost
	case votes < 0:
		return AtLeast
	default:
		return Within
	}
}
