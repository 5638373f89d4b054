// Buffering-aware spike smoothing (BASS) and the multi-rate rule, from Yin,
// Kaur and Smith, "Can Bandwidth Estimation Tackle Noise at Ultra-High
// Speeds?" (ICNP 2014), and chapter 5 of Yin's dissertation (2017).
//
// Packets that wait together, in a switch or for an interrupt, arrive as one
// long gap (a spike) and then short ones (dips). Averaging within each such
// buffering event removes the noise and keeps the trend.

package estimator

// thresholds are the rise that opens a spike and the fall that confirms it.
// Like margin, they are fractions of the mean send gap: the paper gives
// microseconds for jumbo frames at 10G, whose gaps are near 10 µs.
type thresholds struct{ up, down float64 }

var (
	interruptSpikes = thresholds{2, 1}
	burstSpikes     = thresholds{0.5, 0.4}
	smallSpikes     = thresholds{0.2, 0.1}
)

const (
	// margin is how far a receive gap must exceed its send gap to show a queue.
	margin = 0.01
	// ratesPerTrain sets the moving average to one rate's worth of probes.
	ratesPerTrain = 4
	// maxPasses bounds the work on a train whose spikes never settle.
	maxPasses = 16
)

// BASS is the Estimator for trains of rising rates: multi-pass BASS, then the
// multi-rate rule. Its zero value is ready to use.
type BASS struct {
	gaps, averaged []Gap
}

// Estimate returns the highest rate before receive gaps stay above send gaps.
func (b *BASS) Estimate(train []Probe) (Estimate, bool) {
	gaps, _ := b.Smooth(train)
	if len(gaps) == 0 {
		return Estimate{}, false
	}
	onset := len(gaps)
	for onset > 0 && gaps[onset-1].Receive > gaps[onset-1].Send*(1+margin) {
		onset--
	}
	var estimate Estimate
	switch onset {
	case 0:
		// The path cannot have more free than it delivered.
		estimate = Estimate{min(gaps[0].receiveRate(), total(gaps).receiveRate()), AtMost}
	case len(gaps):
		estimate = Estimate{gaps[onset-1].sendRate(), AtLeast}
	default:
		estimate = Estimate{gaps[onset-1].sendRate(), Within}
	}
	if !plausible(estimate.Rate) {
		return Estimate{}, false
	}
	return estimate, true
}

// Smooth returns a train's gaps after multi-pass BASS and a moving average, and
// how many were dropped before them. They are valid until the next call.
func (b *BASS) Smooth(train []Probe) (smoothed []Gap, skipped int) {
	gaps := b.despike(train)
	if len(gaps) == 0 {
		return nil, 0
	}
	unit := total(gaps).Send / float64(len(gaps))
	averageEvents(gaps, burstSpikes, unit)
	for range maxPasses {
		if !averageEvents(gaps, smallSpikes, unit) {
			break
		}
	}
	b.averaged = appendMovingAverage(b.averaged[:0], gaps, len(train)/ratesPerTrain)
	return b.averaged, cap(b.gaps) - cap(gaps)
}

// despike returns a train's gaps after one pass of BASS, which undoes interrupt
// coalescing and is what single-rate methods need. They are valid until the next call.
func (b *BASS) despike(train []Probe) []Gap {
	b.gaps = AppendGaps(b.gaps[:0], train)
	if len(b.gaps) == 0 {
		return nil
	}
	unit := total(b.gaps).Send / float64(len(b.gaps))
	gaps := completeEvents(b.gaps, unit)
	averageEvents(gaps, interruptSpikes, unit)
	return gaps
}

// nextSpike returns the first gap from index from that opens a buffering
// event, or len(gaps).
func nextSpike(gaps []Gap, from int, t thresholds, unit float64) int {
	for i := max(from, 1); i < len(gaps); i++ {
		if gaps[i].Receive > gaps[i-1].Receive+t.up*unit {
			return i
		}
	}
	return len(gaps)
}

// firstSpike also finds a spike in the first gap, which shows only by the fall after it.
func firstSpike(gaps []Gap, t thresholds, unit float64) int {
	if len(gaps) > 1 && gaps[0].Receive > gaps[1].Receive+t.up*unit {
		return 0
	}
	return nextSpike(gaps, 1, t, unit)
}

// eventEnd returns where the event that opens at begin ends: at the first
// spike after its dip. Without a dip it is no event.
func eventEnd(gaps []Gap, begin int, t thresholds, unit float64) (end int, dipped bool) {
	peak := gaps[begin].Receive
	for i := begin + 1; i < len(gaps); i++ {
		if gaps[i].Receive+t.down*unit < peak {
			return nextSpike(gaps, i+1, t, unit), true
		}
		peak = max(peak, gaps[i].Receive)
	}
	return len(gaps), false
}

// averageEvents levels the gaps within each buffering event, and reports whether there was any.
func averageEvents(gaps []Gap, t thresholds, unit float64) (found bool) {
	for begin := firstSpike(gaps, t, unit); begin < len(gaps); {
		end, dipped := eventEnd(gaps, begin, t, unit)
		if dipped {
			found = true
			mean := total(gaps[begin:end]).over(end - begin)
			for i := begin; i < end; i++ {
				gaps[i] = mean
			}
		}
		begin = end
	}
	return found
}

// completeEvents drops the events that the train's ends cut short: dips whose
// spike came before the train, and a spike whose dips run past it.
func completeEvents(gaps []Gap, unit float64) []Gap {
	first := firstSpike(gaps, interruptSpikes, unit)
	last := first
	for next := first; next < len(gaps); next, _ = eventEnd(gaps, next, interruptSpikes, unit) {
		last = next
	}
	if last == first {
		return gaps
	}
	isDip := func(g Gap) bool { return g.Receive < g.Send/2 }
	if last == len(gaps)-1 || isDip(gaps[len(gaps)-1]) {
		gaps = gaps[:last]
	}
	if isDip(total(gaps[:first])) {
		gaps = gaps[first:]
	}
	return gaps
}

// appendMovingAverage centres its window on each gap, and narrows it at the ends.
func appendMovingAverage(out, gaps []Gap, window int) []Gap {
	window = max(window, 1)
	var sum Gap
	from, to := 0, 0
	for i := range gaps {
		for ; to < min(i+(window+1)/2, len(gaps)); to++ {
			sum = sum.plus(gaps[to])
		}
		for ; from < i-window/2; from++ {
			sum = sum.minus(gaps[from])
		}
		out = append(out, sum.over(to-from))
	}
	return out
}
