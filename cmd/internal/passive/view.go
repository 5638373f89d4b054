package passive

import (
	"time"
	"unsafe"

	"github.com/byteclock/byteclock/estimator/sabes"
	"github.com/byteclock/byteclock/internal/units"
)

// The probe gap model (Strauss, Katabi and Kaashoek, "A Measurement Study of
// Available Bandwidth Estimation Tools", 2003), with the flow's own packets as
// probes. If a packet joins the bottleneck's queue before the one ahead has
// left, the link is busy all the time between their departures. Whatever it
// sent then that was not the flow's is the cross traffic that came between
// their arrivals. A view sums such pairs; the capacity is needed only at the end.

const (
	// delayNoise is how much of a delay may be the hosts' doing.
	delayNoise = 150 * time.Microsecond
	// clockDrift is how fast two hosts' clocks may part.
	clockDrift = 100e-6
	// leastDeliveries keeps the many flows that are over at once from costing memory.
	leastDeliveries = 6
)

// delivery says that more of the flow's bytes were through.
type delivery struct {
	at units.Time
	// packet is the wire size of the flow's full packets.
	bytes, packet units.Bytes
	// sent holds if timed. It may be on another clock, with the given tick.
	sent  units.Time
	timed bool
	tick  time.Duration
}

// view is a flow's deliveries as the capture shows them. There are two: the
// data's arrivals show a bottleneck before the capture point, and the ACKs one
// after it.
type view struct {
	last       delivery
	follows    bool
	deliveries int
	// base is the least delay, and queue the last delivery's excess over it.
	// sure is the lesser of the last two excesses, as one ACK may be delayed.
	base, queue, sure time.Duration
	based             bool
	// pauses counts the deliveries sent after a pause in which the queue may have emptied,
	// and drained those of them that met the least delay.
	pauses, drained int

	*detail
}

// detail is the part of a view that takes memory.
type detail struct {
	meter *sabes.Meter
	// estimator is set only when it is needed, and then feeds the meter.
	estimator   *sabes.Estimator
	method      sabes.Method
	timeline    timeline
	fit         gapFit
	spacing     spacing
	persistence persistence
}

func (v *view) open(options *Options, start units.Time, timed bool, memory *account) {
	if !memory.take(int(unsafe.Sizeof(sabes.Estimator{}) + unsafe.Sizeof(detail{}))) {
		return
	}
	v.detail = &detail{timeline: timeline{start: start, step: firstStep}}
	switch {
	case options.Method == Gap, options.Method == Auto && timed:
		v.meter = new(sabes.Meter)
		return
	case options.Method == Auto:
		v.method = sabes.KDE
	default:
		v.method = sabes.Method(options.Method)
	}
	v.estimator = sabes.New(v.method, options.Model)
	v.meter = v.estimator.Meter()
}

// interrupt says that the next delivery is not to be paired with the last.
func (v *view) interrupt() {
	v.follows = false
	switch {
	case v.detail == nil:
	case v.estimator != nil:
		v.estimator.Break()
	default:
		v.meter.Break()
	}
}

func (v *view) deliver(d delivery, rtt time.Duration, memory *account) {
	if d.at < v.last.at {
		v.interrupt()
	}
	if v.detail != nil {
		v.record(d, rtt, v.timeline.slot(d.at, memory))
	}
	if d.timed {
		v.followQueue(d)
	}
	v.last, v.follows = d, true
	v.deliveries++
}

func (v *view) record(d delivery, rtt time.Duration, s *slot) {
	s.bytes += float32(d.bytes)
	if v.estimator == nil {
		v.meter.Add(d.at, d.bytes)
	} else if estimate, ok := v.estimator.Ack(d.at, d.bytes, rtt); ok {
		s.estimated += float32(estimate)
		s.estimates++
	}
	in, out := d.sent.Sub(v.last.sent), d.at.Sub(v.last.at)
	if v.follows {
		v.spacing.add(d.bytes, out, d.packet)
	}
	if v.follows && d.timed && v.last.timed && d.tick == v.last.tick && in >= 0 && v.sure > in+d.tick+delayNoise {
		s.busyBytes += float32(d.bytes)
		s.busyIn += float32(in)
		s.busyOut += float32(out)
		v.fit.add(float64(d.bytes), float64(in), float64(out))
	}
}

func (v *view) followQueue(d delivery) {
	if d.tick > 0 {
		v.base += time.Duration(clockDrift * float64(d.at.Sub(v.last.at)))
	}
	delay := d.at.Sub(d.sent)
	if !v.based || delay < v.base || v.last.timed && d.tick != v.last.tick {
		v.base, v.based = delay, true
	}
	if v.last.timed && d.sent.Sub(v.last.sent) > max(v.sure-d.tick, delayNoise) {
		if v.pauses++; delay-v.base < d.tick+delayNoise {
			v.drained++
		}
	}
	v.sure, v.queue = min(v.queue, delay-v.base), delay-v.base
	if v.detail != nil {
		v.persistence.add(d.at, v.queue)
	}
}
