package sim

import (
	"math"
	"math/bits"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// Result is what a run showed.
type Result struct {
	// Scenario is the one that ran, with every default written out and the path in Hops.
	Scenario Scenario
	// Period covers the whole run. Each flow's rates cover its own time within it.
	Period
	Intervals []Period
	// QueueDrops is the share of forward packets that a queue or a policer
	// dropped, at the hop where it is largest. Random loss does not count.
	QueueDrops float64
	// WebTransfers counts the finished transfers of web cross traffic, and
	// WebMedian is the middle of their durations.
	WebTransfers int
	WebMedian    time.Duration
}

// Period is a stretch of a run.
type Period struct {
	From, To time.Duration
	// Available is the true wire rate that cross traffic left on the first flow's path.
	Available units.Rate
	// QueueDelayP95 is the 95th percentile of the true time that the flows' packets queued.
	QueueDelayP95 time.Duration
	Flows         []FlowPeriod
}

// FlowPeriod is what one flow did.
type FlowPeriod struct {
	// Goodput counts the stream's bytes as they become readable; Wire, all that arrive.
	Goodput, Wire units.Rate
	// Sent and Lost count data packets, as the sender knows them.
	Sent, Lost int64
}

// LossRatio returns the share of packets that were lost.
func (f FlowPeriod) LossRatio() float64 { return float64(max(f.Lost, 0)) / float64(max(f.Sent, 1)) }

// Fairness returns Jain's index of the flows' goodputs: one if they are equal.
func (p Period) Fairness() float64 {
	var sum, squares float64
	for _, f := range p.Flows {
		sum, squares = sum+float64(f.Goodput), squares+float64(f.Goodput*f.Goodput)
	}
	if squares == 0 {
		return 1
	}
	return sum * sum / squares / float64(len(p.Flows))
}

// histogram counts durations in 64 buckets to each doubling, so to within 1%.
type histogram struct {
	counts [58 << 6]uint64
	total  uint64
}

func (h *histogram) add(d time.Duration) {
	shift := max(bits.Len64(uint64(d))-7, 0)
	h.counts[shift<<6+int(d>>shift)]++
	h.total++
}

func (h *histogram) merge(other *histogram) {
	for i, count := range &other.counts {
		h.counts[i] += count
	}
	h.total += other.total
}

func (h *histogram) quantile(q float64) time.Duration {
	left := int64(math.Ceil(q * float64(h.total)))
	for bucket, count := range &h.counts {
		if left -= int64(count); left <= 0 {
			shift := max(bucket>>6-1, 0)
			return time.Duration(bucket-shift<<6)<<shift + 1<<shift/2
		}
	}
	return 0
}
