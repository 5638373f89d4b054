package gen

import (
	"cmp"
	"math/bits"
	"net"

	"github.com/byteclock/byteclock/internal/units"
)

// Delivery is what became of frames that a Tester sent. Each is received or lost.
type Delivery struct {
	Received  uint64  `json:"received"`
	Lost      uint64  `json:"lost"`
	LossRatio float64 `json:"loss_ratio"`
	// Reordered frames came after a later one with the same addresses, ports and VLAN.
	Reordered  uint64 `json:"reordered"`
	Duplicates uint64 `json:"duplicates"`
	// Damaged frames came with the wrong payload, length or checksum. They are not received.
	Damaged uint64 `json:"damaged"`
	// ReceivedWire is the rate from the first arrival to the last.
	ReceivedWire units.Rate `json:"received_wire_bps"`
	// Latency, which is nil if no frame was timed, is that of Timed frames: all that
	// were received, but for any whose moment of departure is in doubt.
	Latency     *Latency `json:"latency_us"`
	MeanLatency float64  `json:"latency_mean_us"`
	Histogram   []Bin    `json:"latency_histogram_us"`
	Timed       uint64   `json:"timed"`
}

// Outcome is what a Tester found, on one leg or on all together.
type Outcome struct {
	Sent
	Delivery
	// Overflows counts frames for which this host had no room. Like those Dropped,
	// they are among the lost and are not the device's fault.
	Overflows uint64 `json:"overflows"`
	// Bunched frames left so late that the device got them in a burst.
	Bunched uint64 `json:"bunched"`
	// Other counts frames that are not from a generator; Strays, those from another run.
	Other      uint64        `json:"other_packets"`
	Strays     uint64        `json:"stray_packets"`
	Timestamps string        `json:"timestamps"`
	Flows      []FlowOutcome `json:"flows"`

	// Legs is set for the whole. Only a leg has a Timeline, and a LastHop: the
	// source address of the first frame that came back.
	Legs     []Outcome        `json:"-"`
	Timeline []Slice          `json:"-"`
	LastHop  net.HardwareAddr `json:"-"`
}

// FlowOutcome is one flow's part of an Outcome.
type FlowOutcome struct {
	SentFlow
	Delivery
	// Reached is how many of its Tuples got at least one frame through.
	Reached uint64 `json:"tuples_received"`
}

// deliveries adds flows up.
type deliveries struct {
	Delivery
	arrived heap
	latency latencies
}

func (d *deliveries) add(g *gauge) {
	d.Received, d.Lost = d.Received+g.packets, d.Lost+g.departed-min(g.packets, g.departed)
	d.Reordered, d.Duplicates, d.Damaged = d.Reordered+g.late, d.Duplicates+g.duplicates, d.Damaged+g.damaged
	d.arrived.merge(g.arrived)
	d.latency.merge(&g.latency)
}

func deliveryOf(gauges ...[]gauge) Delivery {
	d := deliveries{latency: newLatencies()}
	for _, each := range gauges {
		for i := range each {
			d.add(&each[i])
		}
	}
	d.LossRatio, d.ReceivedWire = lossRatio(d.Lost, d.Received), d.arrived.traffic(0).Wire
	d.latency.describe(&d.Delivery)
	return d.Delivery
}

func (l *leg) outcome() Outcome {
	info := l.in.Info()
	o := Outcome{
		Sent: l.sender.result(), Delivery: deliveryOf(l.gauges),
		Overflows: info.ReceiveDrops - l.dropsBefore, Bunched: l.bunched, Other: l.other, Strays: l.strays,
		Timestamps: info.Stamp.String(), Timeline: l.timeline.result(), LastHop: l.lastHop,
	}
	// Frames that were held up at the start arrive bunched, but went no faster for it.
	o.ReceivedWire = min(o.ReceivedWire, o.Wire)
	for i, sent := range o.Sent.Flows {
		g := l.gauges[i : i+1]
		flow := FlowOutcome{SentFlow: sent, Delivery: deliveryOf(g)}
		for _, word := range g[0].reached {
			flow.Reached += uint64(bits.OnesCount64(word))
		}
		flow.Reached = cmp.Or(flow.Reached, min(flow.Received, 1))
		o.Flows = append(o.Flows, flow)
	}
	return o
}

func (r *trial) outcome() Outcome {
	first := r.legs[0].outcome()
	whole, gauges := first, [][]gauge{r.legs[0].gauges}
	whole.Legs = []Outcome{first}
	for _, l := range r.legs[1:] {
		o := l.outcome()
		whole.Sent.add(&o.Sent)
		whole.Overflows, whole.Bunched = whole.Overflows+o.Overflows, whole.Bunched+o.Bunched
		whole.Other, whole.Strays = whole.Other+o.Other, whole.Strays+o.Strays
		whole.Flows, whole.Legs, gauges = append(whole.Flows, o.Flows...), append(whole.Legs, o), append(gauges, l.gauges)
		wire := whole.ReceivedWire + o.ReceivedWire
		whole.Delivery = deliveryOf(gauges...)
		whole.ReceivedWire = wire
	}
	whole.Timeline, whole.LastHop = nil, nil
	return whole
}

// add takes in what another generator sent at the same time.
func (s *Sent) add(o *Sent) {
	s.Packets, s.PPS, s.Wire, s.Requested = s.Packets+o.Packets, s.PPS+o.PPS, s.Wire+o.Wire, s.Requested+o.Requested
	s.Seconds, s.WorstLate, s.Skipped = max(s.Seconds, o.Seconds), max(s.WorstLate, o.WorstLate), max(s.Skipped, o.Skipped)
	s.LatePackets, s.Dropped = s.LatePackets+o.LatePackets, s.Dropped+o.Dropped
	s.Fillers, s.Underruns, s.SpoiledTrains = s.Fillers+o.Fillers, s.Underruns+o.Underruns, s.SpoiledTrains+o.SpoiledTrains
	s.Shortfall, s.Flows = cmp.Or(s.Shortfall, o.Shortfall), append(s.Flows, o.Flows...)
}
