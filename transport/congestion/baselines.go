// The short baselines: Reno (RFC 5681), Scalable TCP (Kelly, 2003), BIC (Xu,
// Harfoush and Rhee, 2004) and FAST (Wei, Jin, Low and Hegde, 2006).

package congestion

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// reno adds a packet each round trip, and halves on a loss.
type reno struct{}

func (reno) grow(window float64, _ units.Time, _ *Path) float64 { return window + 1/window }
func (reno) shrink(window float64) float64                      { return window / 2 }

// scalable adds 1% each round trip, and gives up an eighth on a loss.
type scalable struct{}

func (scalable) grow(window float64, _ units.Time, _ *Path) float64 {
	return window + max(0.01, 1/window)
}
func (scalable) shrink(window float64) float64 { return window * 0.875 }

// bic searches by halves for the window of the last loss, then moves away from
// it just as it came. The constants are Linux's.
type bic struct{ plateau float64 }

const (
	bicBeta        = 0.8
	bicLargestStep = 16
	bicLeastStep   = 0.2
	bicRenoBelow   = 14
)

func (b *bic) grow(window float64, _ units.Time, _ *Path) float64 {
	if window < bicRenoBelow {
		return window + 1/window
	}
	step := max((b.plateau-window)/4, (window-b.plateau)/3)
	return window + min(max(step, bicLeastStep), bicLargestStep)/window
}

func (b *bic) shrink(window float64) float64 {
	if window < b.plateau {
		b.plateau = window * (1 + bicBeta) / 2
	} else {
		b.plateau = window
	}
	if window < bicRenoBelow {
		return window / 2
	}
	return window * bicBeta
}

// meanDelay averages the queue delays of one round trip.
type meanDelay struct {
	sum   time.Duration
	count int
}

func (m *meanDelay) observe(queue time.Duration) { m.sum, m.count = m.sum+queue, m.count+1 }
func (m *meanDelay) mean() time.Duration         { return m.sum / time.Duration(max(m.count, 1)) }

// fast steers towards a fixed number of its own packets in the queue. It reads
// the queue from one-way delay, so that the return path does not count.
type fast struct{ meanDelay }

const (
	fastQueued = 100 // alpha, in packets
	fastGain   = 0.5 // gamma
)

func (*fast) grow(window float64, _ units.Time, _ *Path) float64 { return window }
func (*fast) shrink(window float64) float64                      { return window / 2 }
func (*fast) congested() bool                                    { return true }

func (f *fast) endRound(window float64, path *Path) float64 {
	base := float64(max(path.MinRTT, 1))
	target := window*base/(base+float64(f.mean())) + fastQueued
	f.meanDelay = meanDelay{}
	return min(2*window, window+fastGain*(target-window))
}
