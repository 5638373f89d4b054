package probe

import (
	"math"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// flatSlope is the growth of delay, per unit of time, that is taken for none.
// It is a hundred times any drift between two clocks.
const flatSlope = 0.01

// span is a stretch of a train, between two probes that arrived.
type span struct {
	// send and arrival are its length at each end, in nanoseconds.
	send, arrival float64
	// bytes counts all that was sent in it, and dropped those that were lost.
	bytes, dropped float64
	probes         int
}

func spanOf(t train) span {
	first, last := t[0], t[len(t)-1]
	s := span{send: max(float64(last.Sent-first.Sent), 1), arrival: float64(last.Arrived - first.Arrived), probes: len(t) - 1}
	for _, p := range t[1:] {
		s.bytes += float64(p.Size)
		if dropped(p) {
			s.dropped += float64(p.Size)
		}
	}
	return s
}

func (s span) plus(o span) span {
	return span{s.send + o.send, s.arrival + o.arrival, s.bytes + o.bytes, s.dropped + o.dropped, s.probes + o.probes}
}

func (s span) rate() units.Rate { return units.Rate(s.bytes * 8e9 / s.send) }
func (s span) loss() float64    { return s.dropped / s.bytes }

// overload is the send rate over the delivered rate, less one. Loss up to the
// path's own background is not the probes' doing.
func (s span) overload(background float64) float64 {
	return s.arrival/s.send*max((1-background)/(1-s.loss()), 1) - 1
}

// delivered never exceeds the send rate, whatever the stamps say.
func (s span) delivered() units.Rate {
	return units.Rate((s.bytes - s.dropped) * 8e9 / max(s.arrival, s.send))
}

// envelope returns the span between the least delayed probes of a train's two
// ends. Coalescing, stalls of the receiver and reordering only ever add delay,
// so they leave that span alone.
func envelope(t train, noise time.Duration) (span, bool) {
	var stamped []int
	for i, p := range t {
		if !p.Lost {
			stamped = append(stamped, i)
		}
	}
	if len(stamped) < 4 {
		return span{}, false
	}
	ends := max(len(stamped)/8, min(len(stamped)/4, 2*typicalBatch(t)+6))
	// Each end should outlast a few spells of noise.
	noisy := 4 * float64(noise) / float64(max(t[len(t)-1].Sent-t[0].Sent, 1))
	ends = max(ends, int(min(noisy, 0.3)*float64(len(stamped))))
	// Each pass measures delays from the line that the pass before found.
	var from, to int
	var slope float64
	for range 3 {
		lowest := func(among []int) int {
			return slices.MinFunc(among, func(i, j int) int {
				return int(math.Copysign(1, float64(t[i].Arrived-t[j].Arrived-(t[i].Sent-t[j].Sent))-slope*float64(i-j)))
			})
		}
		from, to = lowest(stamped[:ends]), lowest(stamped[len(stamped)-ends:])
		slope = float64(t[to].Arrived-t[from].Arrived-(t[to].Sent-t[from].Sent)) / float64(to-from)
	}
	return spanOf(t[from : to+1]), true
}

// typicalBatch returns how many probes the receiver stamps together: 1 unless it coalesces.
func typicalBatch(t train) int {
	var gaps []float64
	var sum float64
	for i := 1; i < len(t); i++ {
		if !t[i].Lost && !t[i-1].Lost {
			gaps = append(gaps, float64(t[i].Arrived-t[i-1].Arrived))
			sum += gaps[len(gaps)-1]
		}
	}
	batches := 0
	for _, gap := range gaps {
		if gap > 0.4*sum/float64(len(gaps)) {
			batches++
		}
	}
	return max(len(gaps)/max(batches, 1), 1)
}
