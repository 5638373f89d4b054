package passive

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// Flow is one direction of a TCP connection. A value that the capture cannot
// support is NaN, which reports print as null.
type Flow struct {
	Source      string `json:"source"`
	Destination string `json:"destination"`
	// Start counts seconds from the capture's first packet.
	Start   float64     `json:"start_seconds"`
	Seconds float64     `json:"seconds"`
	Packets int         `json:"packets"`
	Bytes   units.Bytes `json:"bytes"`
	// Resent counts the packets that were retransmitted or out of order.
	Resent  int        `json:"resent_packets"`
	Goodput units.Rate `json:"goodput_bps"`

	// Capacity and Available are wire rates. Available is the mean over time.
	Capacity  units.Rate `json:"capacity_bps"`
	Available units.Rate `json:"available_bps"`
	Method    string     `json:"method"`
	// Reason says why either rate is missing.
	Reason string `json:"reason,omitempty"`

	MinRTT    float64    `json:"rtt_min_ms"`
	MeanRTT   float64    `json:"rtt_mean_ms"`
	Intervals []Interval `json:"intervals"`
}

// Interval is a part of a flow in which it moved data.
type Interval struct {
	Start     float64    `json:"start_seconds"`
	Seconds   float64    `json:"seconds"`
	Wire      units.Rate `json:"wire_bps"`
	Available units.Rate `json:"available_bps"`
	RTT       float64    `json:"rtt_ms"`
}

var unknown = units.Rate(math.NaN())

// Why a flow gives no estimate.
const (
	reasonShort   = "too little data; it takes a bulk transfer of some hundred packets"
	reasonCrowded = "too many flows at once; filter the capture to this one"
	reasonNoMode  = "its packets show no steady spacing: the stamps are too coarse or bunched for this speed, or no link slowed the flow"
	reasonPaced   = "it never queued, so its spacing may be the sender's pacing and not a link's"
	reasonNoQueue = "it seldom kept the bottleneck busy, so more than its own rate was available"
	reasonUntimed = "its sending times are unknown; capture at the sender, or turn on TCP timestamps"
	reasonNoShape = "no window of its ACKs had a shape that this method accepts; try --method auto"
)

const (
	// leastBusy is the share of the time that pairs in the queue must cover.
	leastBusy = 0.1
	// mostStretch bounds the gaps coming out over those going in, since an
	// error in the capacity is multiplied by it.
	mostStretch = 3
	// leastPackets is the fewest deliveries that can show a capacity.
	leastPackets = 50
)

func (f *stream) conclude(method string, origin units.Time) Flow {
	duration := f.last.Sub(f.first)
	flow := Flow{
		Source: f.from.String(), Destination: f.to.String(),
		Start: f.first.Sub(origin).Seconds(), Seconds: duration.Seconds(),
		Packets: f.packets, Bytes: f.bytes, Resent: f.resent, Goodput: units.RateOf(f.bytes, duration),
		Capacity: unknown, Available: unknown, Method: method,
		MinRTT: f.wholeRTT(float64(f.rtt.least)), MeanRTT: f.wholeRTT(f.rtt.sum / float64(f.rtt.samples)),
	}
	v := f.clearerView()
	switch {
	case v.deliveries < leastPackets || f.bytes < leastPackets*units.KB:
		flow.Reason = reasonShort
	case v.detail == nil:
		flow.Reason = reasonCrowded
	default:
		if flow.Method = Gap; v.estimator != nil {
			flow.Method = string(v.method)
		}
		f.estimate(v, &flow)
	}
	return flow
}

// wholeRTT returns milliseconds, given the half towards the receiver.
func (f *stream) wholeRTT(onward float64) float64 {
	if f.rtt.samples == 0 || !f.rtt.hasBack && !f.farFromReceiver() {
		return math.NaN()
	}
	return (onward + float64(f.rtt.back)) / 1e6
}

// farFromReceiver reports whether data was mostly still in flight when an ACK passed.
func (f *stream) farFromReceiver() bool { return 2*f.overtaken > f.acks.deliveries }

// clearerView returns the view that has the bottleneck before it.
func (f *stream) clearerView() *view {
	if f.acks.detail == nil || f.arrivals.detail == nil {
		if f.acks.detail != nil {
			return &f.acks
		}
		return &f.arrivals
	}
	before, after := f.arrivals.timeline.total().busyIn, f.acks.timeline.total().busyIn
	if before > after || !f.farFromReceiver() && !f.arrivals.based {
		return &f.arrivals
	}
	return &f.acks
}

func (f *stream) estimate(v *view, flow *Flow) {
	total := v.timeline.total()
	spans := v.spans()
	var active time.Duration
	for _, span := range spans {
		active += span
	}
	queued := float64(total.busyIn) >= leastBusy*float64(active)
	own := units.RateOf(units.Bytes(total.bytes), active)
	switch capacity := v.meter.Capacity(); {
	case capacity < 0.9*own:
		flow.Reason = reasonNoMode
	case capacity < 1.15*own && v.based && float64(total.busyOut) < leastBusy*float64(active):
		flow.Reason = reasonPaced
	case !queued && v.based:
		flow.Capacity, flow.Reason = capacity, reasonNoQueue
	case flow.Method == Gap && !v.based:
		flow.Capacity, flow.Reason = capacity, reasonUntimed
	default:
		flow.Capacity = capacity
	}

	var sum, weight float64
	for i, span := range spans {
		s := v.timeline.slots[i]
		if span == 0 {
			continue
		}
		interval := Interval{
			Start: flow.Start + (time.Duration(i) * v.timeline.step).Seconds(), Seconds: span.Seconds(),
			Wire: units.RateOf(units.Bytes(s.bytes), span), Available: unknown, RTT: f.wholeRTT(float64(s.rtt / s.rtts)),
		}
		switch {
		case flow.Reason != "":
		case flow.Method != Gap:
			interval.Available = min(units.Rate(s.estimated/s.estimates), flow.Capacity)
		default:
			interval.Available = s.available(flow.Capacity, span)
		}
		if !math.IsNaN(float64(interval.Available)) {
			sum, weight = sum+float64(interval.Available)*interval.Seconds, weight+interval.Seconds
		}
		flow.Intervals = append(flow.Intervals, interval)
	}
	flow.Available = units.Rate(sum / weight)
	switch {
	case weight > 0 || flow.Reason != "":
	case flow.Method != Gap:
		flow.Reason = reasonNoShape
	default:
		flow.Reason = reasonNoQueue
	}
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
