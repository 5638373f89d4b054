// BLAST, from chapter 7 of Ha's dissertation: BIC, except that a loss counts as
// congestion only if the queue is long, or fairly long and growing, against the
// longest that the flow has seen.

package congestion

import "time"

const (
	blastLow, blastHigh = 0.25, 0.35
	// blastFloor keeps a flow that has seen no queue yet from taking noise for
	// one. The published 2 ms came from a 1 ms timer.
	blastFloor = 100 * time.Microsecond
	// blastSamples is the fewest delays from which a round's mean is believed.
	blastSamples = 8
)

type blast struct {
	bic
	round             meanDelay
	lastRound         time.Duration
	recent            [2]time.Duration
	smoothed, longest time.Duration
}

func (b *blast) observe(queue time.Duration) {
	b.round.observe(queue)
	// A median of three, then an average, keep outliers from the maximum.
	low, high := min(b.recent[0], b.recent[1]), max(b.recent[0], b.recent[1])
	b.smoothed += (min(max(queue, low), high) - b.smoothed) / 8
	b.longest = max(b.longest, b.smoothed)
	b.recent = [2]time.Duration{b.recent[1], queue}
}

func (b *blast) endRound(window float64, _ *Path) float64 {
	b.lastRound, b.round = b.round.mean(), meanDelay{}
	return window
}

func (b *blast) congested() bool {
	mean := b.round.mean()
	if b.round.count < blastSamples {
		mean = b.lastRound
	}
	if mean < blastFloor {
		return false
	}
	fill := float64(mean) / float64(b.longest)
	return fill >= blastHigh || fill > blastLow && mean >= b.lastRound
}
