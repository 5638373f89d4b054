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
	// The fitted capacity is rough. It is used only where the mode is within
	// fitMargin of the flow's own rate, the fit is fitGain times the mode, and
	// its standard error is within mostSpread.
	mostSpread = 0.04
	fitMargin  = 1.25
	fitGain    = 1.15
)

// estimate fills in a flow's rates and intervals, or the reason for their lack.
func (f *stream) estimate(v *view, flow *Flow) {
	spans := v.spans()
	v.judge(spans, !f.opened, flow)
	var sum, weight float64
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
		if !math.IsNaN(float64(interval.Available)) {
			sum, weight = sum+float64(interval.Available)*interval.Seconds, weight+interval.Seconds
		}
		flow.Intervals = append(flow.Intervals, interval)
	}
	if flow.Available = units.Rate(sum / weight); weight == 0 && flow.Reason == "" {
		if flow.Reason = reasonNoShape; flow.Method == Gap {
			flow.Reason = reasonNoQueue
		}
	}
}

// judge sets the flow's capacity, and a reason if it can show no more than that.
func (v *view) judge(spans []time.Duration, midway bool, flow *Flow) {
	var active time.Duration
	for _, span := range spans {
		active += span
	}
	total := v.timeline.total()
	if v.based && total.busyBytes < leastBusy*total.bytes {
		flow.Reason = reasonPaced
		return
	}
	capacity, from := v.meter.Capacity(), FromMode
	own := units.RateOf(units.Bytes(total.bytes), active)
	if fitted, spread := v.fit.capacity(); capacity < fitMargin*own && spread < mostSpread && fitted > fitGain*capacity {
		capacity, from = fitted, FromFit
	}
	if capacity <= 0.9*own {
		flow.Reason = reasonNoMode
		return
	}
	flow.Capacity, flow.CapacityFrom = capacity, from
	switch {
	case v.based && midway && float64(total.busyIn) < float64(active)/2 && v.neverDrains(capacity):
		if flow.Method == Gap {
			flow.Method = Standing
		}
	case v.based && float64(total.busyIn) < leastBusy*float64(active):
		flow.Reason = reasonNoQueue
	case !v.based && flow.Method == Gap:
		flow.Reason = reasonUntimed
	}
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
