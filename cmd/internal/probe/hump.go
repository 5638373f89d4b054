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

// hump is what became of one.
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

// anchorsOf returns the anchors of t[from:to], and how far above them each window's delays lie.
func anchorsOf(t train, from, to int, window float64) (anchors []int, spreads []float64) {
	var at, delay []float64
	var index []int
	for i := from; i < to; i++ {
		if p := t[i]; !p.Lost {
			at, delay = append(at, float64(p.Sent-t[from].Sent)), append(delay, float64(p.Arrived-p.Sent-(t[0].Arrived-t[0].Sent)))
			index = append(index, i)
		}
	}
	if len(at) < 2 {
		return nil, nil
	}
	count := max(min(int((at[len(at)-1]-at[0])/window), len(at)/windowProbes), 1)
	bounds := func(w int) (int, int) { return w * len(at) / count, (w + 1) * len(at) / count }
	// lowest picks each window's anchor with the queue's growth taken out.
	lowest := func(slope float64) (picked []int, spreads []float64) {
		for w := range count {
			begin, end := bounds(w)
			level := make([]float64, end-begin)
			for i := range level {
				level[i] = delay[begin+i] - slope*at[begin+i]
			}
			least := slices.Min(level)
			picked = append(picked, begin+slices.Index(level, least))
			slices.Sort(level)
			spreads = append(spreads, level[len(level)*3/4]-least)
		}
		return picked, spreads
	}
	_, slope := stat.LinearRegression(at, delay, nil, false)
	picked, spreads := lowest(slope)
	if count > 3 {
		// A jump in delay tilts the regression, but not the median.
		slopes := make([]float64, count-1)
		for w := range slopes {
			slopes[w] = (delay[picked[w+1]] - delay[picked[w]]) / max(at[picked[w+1]]-at[picked[w]], 1)
		}
		picked, spreads = lowest(stats.Median(slopes))
	}
	for _, i := range picked {
		anchors = append(anchors, index[i])
	}
	return anchors, spreads
}

// read cuts a hump into the segments of its rise and of its plateau, and returns the noise in it.
func (s *sustainer) read(h hump) (parts [2][]segment, spreads []float64) {
	t := h.train
	length := float64(t[len(t)-1].Sent - t[0].Sent)
	window := max(windowPerNoise*float64(s.noise), length/mostWindows)
	rise, _ := anchorsOf(t, 0, h.plateau, window/2)
	plateau, spreads := anchorsOf(t, h.plateau, len(t), window)
	anchors := append(rise, plateau...)
	for i := 1; i < len(anchors); i++ {
		seg := segment{span: spanOf(t[anchors[i-1] : anchors[i]+1]), from: anchors[i-1], to: anchors[i]}
		seg.arrival /= 1 + s.skew
		for p := seg.from; p < seg.to; p++ {
			seg.stall = max(seg.stall, float64(t[p+1].Sent-t[p].Sent)-float64(s.clump)*s.guess.Nanos(t[p].Size))
		}
		part := 0
		if seg.from+seg.to > 2*h.plateau {
			part = 1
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
	return parts, spreads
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
func (s *sustainer) markQueued(t train, parts [2][]segment) {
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
func (s *sustainer) markDropping(parts [2][]segment) {
	// After a longer stall the queue has gone or the bucket is full, and what was due goes in a rush.
	harmless := max(float64(leastQueue), s.guess.Nanos(s.outline.bucket))
	stalled := func(seg segment) bool { return seg.stall > harmless }
	steady := !slices.ContainsFunc(parts[0], stalled) && !slices.ContainsFunc(parts[1], stalled)
	var dropping []*segment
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
				dropping, lossy = dropping[:0], false
				continue
			}
			if seg := &part[i]; lossy {
				dropping = append(dropping, seg)
			}
			if part[i].loss() > s.background+clearLoss {
				for _, seg := range dropping {
					// At each drop the queue or the bucket is as it was at the last, whatever the stamps say.
					if seg.busy = true; steady {
						seg.arrival = seg.send
					}
				}
				dropping, lossy = dropping[:0], true
			}
		}
	}
}
