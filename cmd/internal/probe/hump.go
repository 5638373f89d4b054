package probe

// A hump is one long stream that keeps the tight link busy. Its rise, well above
// the guess, spends a bucket's tokens and builds a queue. Its plateau, just above
// the guess, holds that queue. While the queue stands, nothing that happens to
// packets behind it can change the rate at which they come out, only shift them.
//
//	delay      ____________________
//	          /
//	   ______/ rise    plateau
//
// It is read in windows several times as long as the noise. Noise only ever adds
// delay, so the least delayed probe of each window, its anchor, shows the queue.

import (
	"math"
	"slices"
	"time"

	"gonum.org/v1/gonum/stat"

	"github.com/byteclock/byteclock/internal/stats"
)

const (
	// A window lasts windowPerNoise times the noise, and has at least windowProbes.
	windowPerNoise, windowProbes = 3, 8
	// mostWindows is how many a hump is cut into on a quiet path.
	mostWindows = 16
	// clearLoss, beyond the background, shows a full queue or an empty bucket.
	clearLoss = 0.03
	// jumpAt is in standard deviations of a segment's change of delay.
	jumpAt = 6
)

// hump is one that has been sent.
type hump struct {
	train train
	// plateau is the index of the plateau's first probe.
	plateau int
}

// segment is the span between two anchors.
type segment struct {
	span
	from, to int
	// busy means that the tight link had a queue, or a policer no tokens, from its start.
	busy bool
	// jumped means that a route changed or a clock stepped in it.
	jumped bool
	// stall is the longest that the sender paused in it, beyond its usual gap.
	stall float64
}

func (s segment) growth() float64 { return s.arrival - s.send }

// humpParts holds the segments of a hump's rise, and then those of its plateau.
type humpParts [2][]segment

const risePart, plateauPart = 0, 1

// firstBusy returns the index of the probe from which the link was first busy, or -1.
func (parts humpParts) firstBusy() int {
	for _, seg := range slices.Concat(parts[:]...) {
		if seg.busy {
			return seg.from
		}
	}
	return -1
}

func busyPart(part []segment) (sum span) {
	for _, seg := range part {
		if seg.busy {
			sum = sum.plus(seg.span)
		}
	}
	return sum
}

// windows is a stretch of a train, cut into count equal runs of stamped probes.
type windows struct {
	count int
	// index places each probe in the train. Its time and delay are in nanoseconds.
	index     []int
	at, delay []float64
	// slope is the queue's growth, as delay over time.
	slope float64
}

// windowsOf cuts t[from:to] into windows of about the given nanoseconds.
func windowsOf(t train, from, to int, nanos float64) (w windows) {
	for i := from; i < to; i++ {
		if p := t[i]; !p.Lost {
			w.index, w.at = append(w.index, i), append(w.at, float64(p.Sent-t[from].Sent))
			w.delay = append(w.delay, float64(p.Arrived-p.Sent-(t[0].Arrived-t[0].Sent)))
		}
	}
	if len(w.at) < 2 {
		return windows{}
	}
	w.count = max(min(int((w.at[len(w.at)-1]-w.at[0])/nanos), len(w.at)/windowProbes), 1)
	_, w.slope = stat.LinearRegression(w.at, w.delay, nil, false)
	if w.count > 3 {
		// A jump in delay tilts the regression, but not the median.
		slopes := make([]float64, w.count-1)
		for n := range slopes {
			a, b := w.lowest(n), w.lowest(n+1)
			slopes[n] = (w.delay[b] - w.delay[a]) / max(w.at[b]-w.at[a], 1)
		}
		w.slope = stats.Median(slopes)
	}
	return w
}

func (w *windows) bounds(n int) (from, to int) {
	return n * len(w.at) / w.count, (n + 1) * len(w.at) / w.count
}

// level is a probe's delay with the queue's growth taken out.
func (w *windows) level(i int) float64 { return w.delay[i] - w.slope*w.at[i] }

func (w *windows) lowest(n int) int {
	lowest, to := w.bounds(n)
	for i := lowest; i < to; i++ {
		if w.level(i) < w.level(lowest) {
			lowest = i
		}
	}
	return lowest
}

func (w windows) anchors() (anchors []int) {
	for n := range w.count {
		anchors = append(anchors, w.index[w.lowest(n)])
	}
	return anchors
}

// window returns the length of a hump's windows, in nanoseconds.
func (s *sustainer) window(t train) float64 {
	return max(windowPerNoise*float64(s.noise), float64(t[len(t)-1].Sent-t[0].Sent)/mostWindows)
}

// noiseIn returns the mean spread of delay in a plateau's windows, if it has enough.
func (s *sustainer) noiseIn(h hump) (time.Duration, bool) {
	w := windowsOf(h.train, h.plateau, len(h.train), s.window(h.train))
	var sum time.Duration
	for n := range w.count {
		var levels []float64
		for i, to := w.bounds(n); i < to; i++ {
			levels = append(levels, w.level(i))
		}
		sum += spreadOf(levels)
	}
	return min(sum/time.Duration(max(w.count, 1)), mostNoise), w.count > 2
}

// read cuts a hump into segments, and marks those in which the link was busy.
func (s *sustainer) read(h hump) (parts humpParts) {
	t, window := h.train, s.window(h.train)
	anchors := append(windowsOf(t, 0, h.plateau, window/2).anchors(), windowsOf(t, h.plateau, len(t), window).anchors()...)
	for i := 1; i < len(anchors); i++ {
		seg := segment{span: spanOf(t[anchors[i-1] : anchors[i]+1]), from: anchors[i-1], to: anchors[i]}
		seg.arrival /= 1 + s.skew
		for p := seg.from; p < seg.to; p++ {
			seg.stall = max(seg.stall, float64(t[p+1].Sent-t[p].Sent)-float64(s.clump)*s.guess.Nanos(t[p].Size))
		}
		part := risePart
		if seg.from+seg.to > 2*h.plateau {
			part = plateauPart
		}
		parts[part] = append(parts[part], seg)
	}
	for _, part := range parts {
		markJumps(t, part, float64(s.noise))
	}
	// Where loss is the limit, a queue at some faster link says nothing.
	if !s.policed {
		s.markQueued(t, parts)
	}
	s.markDropping(parts)
	return parts
}

// markJumps finds changes of delay that are far out of line. Unlike a burst of
// cross traffic, a jump up happens between two probes.
func markJumps(t train, part []segment, noise float64) {
	if len(part) < 3 {
		return
	}
	slopes, misses := make([]float64, len(part)), make([]float64, len(part))
	for i, seg := range part {
		slopes[i] = seg.growth() / seg.send
	}
	slope := stats.Median(slopes)
	miss := func(seg segment) float64 { return seg.growth() - slope*seg.send }
	for i, seg := range part {
		misses[i] = math.Abs(miss(seg))
	}
	limit := max(jumpAt*madToDeviation*stats.Median(misses), noise, float64(leastJump))
	for k, seg := range part {
		if miss(seg) <= limit {
			part[k].jumped = miss(seg) < -limit
			continue
		}
		var step float64
		for d, i := delays(t[seg.from:seg.to+1]), 1; i < len(d); i++ {
			step = max(step, d[i]-d[i-1])
		}
		part[k].jumped = step > 0.6*miss(seg)
	}
}

// markQueued follows the queue through the anchors. It takes two of them to
// show a queue, which then stands until one is back within the noise. A segment
// is judged by its start alone: to look at its end as well would favour those in
// which the queue happened to grow.
func (s *sustainer) markQueued(t train, parts humpParts) {
	// A queue counts as gone below low, and as plain above high.
	low := max(float64(s.noise)/2, 2*s.guess.Nanos(t[0].Size), float64(clearDelay)/2)
	high := max(2*low, 3*float64(s.noise)/2)
	queue, before, standing := -1.0, 0.0, false
	for _, part := range parts {
		for i := range part {
			seg := &part[i]
			if queue < 0 {
				sofar := delays(t[:seg.from+1])
				queue = sofar[len(sofar)-1] - slices.Min(sofar)
			}
			standing = queue > low && (standing || queue > high && before > low || queue > 2*high)
			// The link falls idle if the sender stops for longer than the queue lasts.
			seg.busy = standing && !seg.jumped && seg.stall < queue
			if !seg.jumped || seg.growth() < 0 {
				queue, before = max(queue+seg.growth(), 0), queue
			}
		}
	}
}

// markDropping marks the segments between the first and the last that lost
// clearly more than the background: a policer, or a buffer below the noise.
func (s *sustainer) markDropping(parts humpParts) {
	// After a longer stall the queue has gone or the bucket is full, and what was due goes in a rush.
	harmless := max(float64(leastQueue), s.guess.Nanos(s.outline.bucket))
	stalled := func(seg segment) bool { return seg.stall > harmless }
	steady := !slices.ContainsFunc(slices.Concat(parts[:]...), stalled)
	// pending holds the segments since the last lossy one, until another confirms them.
	var pending []*segment
	lossy := false
	for _, part := range parts {
		var all span
		for _, seg := range part {
			all = all.plus(seg.span)
		}
		if all.probes == 0 || !s.losesMore(all) {
			lossy = false
			continue
		}
		for i := range part {
			if stalled(part[i]) {
				pending, lossy = pending[:0], false
				continue
			}
			if seg := &part[i]; lossy {
				pending = append(pending, seg)
			}
			if part[i].loss() > s.background+clearLoss {
				for _, seg := range pending {
					// At each drop the queue or the bucket is as it was at the last, whatever the stamps say.
					if seg.busy = true; steady {
						seg.arrival = seg.send
					}
				}
				pending, lossy = pending[:0], true
			}
		}
	}
}
