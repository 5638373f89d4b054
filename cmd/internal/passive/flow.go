package passive

import (
	"math"

	"github.com/byteclock/byteclock/internal/units"
)

// Flow is one direction of a TCP connection. A value that the capture cannot
// support is NaN, which reports print as null.
type Flow struct {
	Source      string `json:"source"`
	Destination string `json:"destination"`
	// Via names the VLANs, labels and tunnels that carried it.
	Via string `json:"via,omitempty"`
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
	// CapacityFrom is FromMode, FromPairs or FromFit.
	CapacityFrom string `json:"capacity_from,omitempty"`
	// Reason says why either rate is missing.
	Reason string `json:"reason,omitempty"`
	// Reliable means that it has both rates, and that its own evidence supports
	// them. Doubt says why a rate that it has may be wrong.
	Reliable bool   `json:"reliable"`
	Doubt    string `json:"doubt,omitempty"`

	MinRTT    float64    `json:"rtt_min_ms"`
	MeanRTT   float64    `json:"rtt_mean_ms"`
	Intervals []Interval `json:"intervals"`
}

// Range returns the least and most that was available in any interval.
func (f Flow) Range() (low, high units.Rate) {
	low, high = f.Available, f.Available
	for _, interval := range f.Intervals {
		if !math.IsNaN(float64(interval.Available)) {
			low, high = min(low, interval.Available), max(high, interval.Available)
		}
	}
	return low, high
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
	reasonPaced   = "it met no queue that this capture shows, so its spacing may be the sender's own"
	reasonNoQueue = "it seldom kept the bottleneck busy, so more than its own rate was available"
	reasonUntimed = "its sending times are unknown; capture at the sender, or turn on TCP timestamps"
	reasonNoShape = "no window of its ACKs had a shape that this method accepts; try --method auto"
)

// leastPackets is the fewest deliveries that can show a capacity.
const leastPackets = 50

func (f *stream) conclude(method string, origin units.Time) Flow {
	duration := f.last.Sub(f.first)
	flow := Flow{
		Source: f.from.String(), Destination: f.to.String(), Via: f.via,
		Start: f.first.Sub(origin).Seconds(), Seconds: duration.Seconds(),
		Packets: f.packets, Bytes: f.bytes, Resent: f.resent, Goodput: units.RateOf(f.bytes, duration),
		Capacity: unknown, Available: unknown, Method: method,
		MinRTT: f.wholeRTT(float64(f.rtt.least)), MeanRTT: f.wholeRTT(f.rtt.sum / float64(f.rtt.samples)),
	}
	if !f.arrivals.based && !f.farFromReceiver() {
		flow.MeanRTT = math.NaN() // any queue lies before the capture, out of sight
	}
	v := f.clearerView()
	switch {
	case v.deliveries < leastPackets || f.bytes < leastPackets*units.KB:
		flow.Reason = reasonShort
	case v.detail == nil:
		flow.Reason = reasonCrowded
	default:
		// Sending times may have come late: the first ACKs can be for data that was not captured.
		if flow.Method = Gap; v.estimator != nil && (method != Auto || !v.based) {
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
	before, after := f.arrivals.timeline.total().busyOut, f.acks.timeline.total().busyOut
	if before > after || !f.farFromReceiver() && !f.arrivals.based {
		return &f.arrivals
	}
	return &f.acks
}
