package congestion

import (
	"time"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
)

// fastest stands in for a rate too high to measure, or a link of unknown speed.
const fastest = 400 * units.Gbps

func lineRate(path *Path) units.Rate {
	if path.MaxRate > 0 {
		return path.MaxRate
	}
	return fastest
}

func (p *Packet) probe() estimator.Probe {
	return estimator.Probe{Sent: p.Sent, Arrived: p.Arrived, Size: p.Size, Lost: !p.timed()}
}

// span is a run of packets, seen from both ends.
type span struct {
	sending, arriving time.Duration
	// bytes leaves out the last packet, whose gap is not in the span.
	bytes units.Bytes
	gaps  int
}

// spanOf takes packets with no stamp at either end to have kept their gaps.
func spanOf(probes []estimator.Probe) span {
	if len(probes) < 2 {
		return span{}
	}
	first, last := 0, len(probes)-1
	s := span{gaps: last, sending: probes[last].Sent.Sub(probes[0].Sent)}
	for i := range probes[:last] {
		s.bytes += probes[i].Size
	}
	for first < last && probes[first].Lost {
		first++
	}
	for first < last && probes[last].Lost {
		last--
	}
	s.arriving = s.sending + probes[last].Arrived.Sub(probes[first].Arrived) - probes[last].Sent.Sub(probes[first].Sent)
	return s
}

func (s span) sendRate() units.Rate { return rateOver(s.bytes, s.sending) }

// arrivalRate counts lost packets as if they had come.
func (s span) arrivalRate() units.Rate { return rateOver(s.bytes, s.arriving) }

// rateOver allows for batches, whose packets share one stamp.
func rateOver(bytes units.Bytes, d time.Duration) units.Rate {
	if d <= 0 {
		return fastest
	}
	return min(units.RateOf(bytes, d), fastest)
}

func clamp[T ~float64 | ~int64 | ~int](x, low, high T) T { return min(max(x, low), high) }

func ratio[T ~float64 | ~int64 | ~int](a, b T) float64 { return float64(a) / float64(b) }

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }
