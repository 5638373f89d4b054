package passive

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// leastBusy is the share of a flow that pairs in the queue must cover: of its
	// bytes to show a capacity, and of its time to show what is available.
	leastBusy = 0.1
	// mostStretch bounds the gaps coming out over those going in, since an
	// error in the capacity is multiplied by it.
	mostStretch = 3
)

// estimate fills in a flow's rates and intervals, or the reason for their lack.
func (f *stream) estimate(v *view, flow *Flow) {
	spans := v.spans()
	e := v.judge(spans, !f.opened, flow)
	var found, byGaps timeMean
	for i, span := range spans {
		if span == 0 {
			continue
		}
		s := v.timeline.slots[i]
		interval := Interval{
			Start: flow.Start + (time.Duration(i) * v.timeline.step).Seconds(), Seconds: span.Seconds(),
			Wire: units.RateOf(units.Bytes(s.bytes), span), Available: unknown, RTT: math.NaN(),
		}
		if !math.IsNaN(flow.MeanRTT) {
			interval.RTT = f.wholeRTT(float64(s.rtt / s.rtts))
		}
		switch {
		case flow.Reason != "":
		case flow.Method == Standing:
			interval.Available = min(interval.Wire, flow.Capacity)
		case flow.Method == Gap:
			interval.Available = s.available(flow.Capacity, span)
		default:
			interval.Available = min(units.Rate(s.estimated/s.estimates), flow.Capacity)
		}
		found.add(interval.Available, span)
		byGaps.add(s.available(flow.Capacity, span), span)
		flow.Intervals = append(flow.Intervals, interval)
	}
	if flow.Available = found.mean(); found.seconds == 0 && flow.Reason == "" {
		if flow.Reason = reasonNoShape; flow.Method == Gap {
			flow.Reason = reasonNoQueue
		}
	}
	if e.byGaps = byGaps.mean(); e.capacity.rate > 0 {
		flow.Doubt = f.doubt(v, &e, flow)
		flow.Reliable = flow.Doubt == "" && flow.Reason == ""
	}
}

// timeMean averages the known rates by how long each held.
type timeMean struct{ sum, seconds float64 }

func (m *timeMean) add(rate units.Rate, span time.Duration) {
	if !math.IsNaN(float64(rate)) {
		m.sum, m.seconds = m.sum+float64(rate)*span.Seconds(), m.seconds+span.Seconds()
	}
}

func (m *timeMean) mean() units.Rate { return units.Rate(m.sum / m.seconds) }

// judge sets the flow's capacity, and a reason if it can show no more than that.
func (v *view) judge(spans []time.Duration, midway bool, flow *Flow) (e evidence) {
	for _, span := range spans {
		e.active += span
	}
	e.total = v.timeline.total()
	if v.based && e.total.busyBytes < leastBusy*e.total.bytes {
		flow.Reason = reasonPaced
		return e
	}
	e.own = units.RateOf(units.Bytes(e.total.bytes), e.active)
	capacity := v.capacity(e.own)
	if capacity.rate <= 0.9*e.own {
		flow.Reason = reasonNoMode
		return e
	}
	e.capacity, flow.Capacity, flow.CapacityFrom = capacity, capacity.rate, capacity.from
	switch busy := float64(e.total.busyIn) / float64(e.active); {
	case v.based && midway && busy < 0.5 && v.neverDrains(capacity.rate):
		if flow.Method == Gap {
			flow.Method = Standing
		}
	case v.based && busy < leastBusy:
		flow.Reason = reasonNoQueue
	case !v.based && flow.Method == Gap:
		flow.Reason = reasonUntimed
	}
	return e
}

// neverDrains reports whether a queue stood all through a capture that missed
// the flow's start. The least delay then includes that queue, and hides it. But
// on a link with idle time, many packets sent after a pause meet the least
// delay, and in a standing queue few do.
func (v *view) neverDrains(capacity units.Rate) bool {
	most := 0.15
	if capacity.BytesIn(v.last.tick) >= 4*commonMTU {
		most = 0.85 // a wait of several packets is within one tick, and looks like none
	}
	return v.pauses >= leastPackets && float64(v.drained) < most*float64(v.pauses)
}

// spans returns how long each slot lasted, or zero if it moved nothing.
func (v *view) spans() []time.Duration {
	t := &v.timeline
	spans := make([]time.Duration, len(t.slots))
	for i, s := range t.slots {
		if s.bytes > 0 {
			spans[i] = max(min(t.step, v.last.at.Sub(t.start)-time.Duration(i)*t.step), 0)
		}
	}
	return spans
}

// available applies the probe gap model to one slot.
func (s slot) available(capacity units.Rate, span time.Duration) units.Rate {
	in, out := float64(s.busyIn), float64(s.busyOut)
	if in < leastBusy*float64(max(span, firstStep)) || out > mostStretch*in {
		return unknown
	}
	cross := units.Rate((float64(capacity)*out - float64(s.busyBytes)*8e9) / in)
	// A queue forms when cross traffic peaks, so pairs that cover only part of
	// the time overstate it. The flow's own rate was there at least.
	floor := units.Rate(0)
	if in < 0.8*float64(span) {
		floor = units.RateOf(units.Bytes(s.bytes), span)
	}
	return min(max(capacity-cross, floor), capacity)
}
