//go:build dpdk

package dpdk

// #include "shared.h"
import "C"

import (
	"math"
	"sync/atomic"
	"time"

	"github.com/byteclock/byteclock/dpdk/internal/clock"
	"github.com/byteclock/byteclock/dpdk/internal/nic"
	"github.com/byteclock/byteclock/internal/units"
)

// blindFor is how long a busy NIC may show no progress before the user is told.
const blindFor = 2 * time.Second

// follower keeps the byte clock to the NIC's pace. The watcher runs it.
type follower struct {
	servo   clock.Servo
	counter clock.Counter
	// trim is the share by which each byte's time is lengthened.
	trim float64
	// uncounted is the wire bytes of each frame that the NIC's counter leaves
	// out. Drivers differ over the FCS.
	uncounted uint64
	// blind is how long the link has been busy since a lag was last measured.
	blind    time.Duration
	lastLook units.Time
	gaveUp   bool
}

// tryFillers sends a burst of the planned fillers and watches the NIC's counters.
func (d *device) tryFillers() nic.Trial {
	const rounds = 3 // a reader that is preempted sees a real NIC as instant
	wireSize := units.Bytes(d.plan.FillerSize + 24)
	count := min(max(int(d.plan.Rate.BytesIn(5*time.Millisecond)/wireSize), 16), d.setup.SendDescriptors*7/8)
	for range rounds {
		var start, now C.struct_bc_counters
		C.bc_device_counters(d.engine, &start)
		began := d.now()
		sent := C.uint64_t(C.bc_send_fillers(d.engine, C.uint(count)))
		wireTime := d.plan.Rate.TimeFor(units.Bytes(sent) * wireSize)
		allCounted := func() bool {
			return C.bc_device_counters(d.engine, &now) == 0 && now.sent_frames-start.sent_frames >= sent
		}

		trailed := !allCounted()
		for deadline := began.Add(wireTime + 200*time.Millisecond); !allCounted(); d.sleep(wireTime / 8) {
			if d.now() > deadline && !allCounted() {
				return nic.Uncounted
			}
		}
		took := d.now().Sub(began)
		allCounted() // the bytes may have been read before the last frame left
		switch {
		case sent == 0 || now.sent_bytes == start.sent_bytes:
			return nic.Uncounted
		case took < wireTime/2:
			return nic.Instant
		case trailed:
			// The counter has either the frame alone or its FCS too.
			each := float64(now.sent_bytes-start.sent_bytes) / float64(now.sent_frames-start.sent_frames)
			if d.uncounted = 24; each > float64(d.plan.FillerSize+2) {
				d.uncounted = 20
			}
			return nic.Counted
		}
	}
	return nic.Instant
}

// follow measures how far the NIC trails the byte clock, and trims the clock.
func (d *device) follow() {
	if d.plan.Follow == nic.NoProgress || d.gaveUp {
		return
	}
	now := d.now()
	sinceLast := min(now.Sub(d.lastLook), 10*watchEvery)
	if d.lastLook = now; !d.busyAt(now) {
		return
	}
	lag, interval, measured := d.measureLag(sinceLast)
	if d.blind += sinceLast; measured {
		d.blind = 0
		d.setTrim(d.servo.Trim(lag, interval))
	}
	if d.servo.Lost() {
		d.gaveUp = true
		d.setTrim(0)
		d.logf("the byte clock cannot follow %s: it is more than 300 ppm off %v. If flow control is not the cause, use --pacing timer", d.Name, d.plan.Rate)
	}
	if d.plan.Follow == nic.ByDescriptors && d.blind > blindFor {
		d.gaveUp = true
		d.logf("the byte clock cannot follow %s: its descriptors do not show its progress. Gaps are right in bytes, but may drift in time", d.Name)
	}
}

// busyAt reports whether the NIC has been given frames that are due after a time.
func (d *device) busyAt(at units.Time) bool {
	return units.Time(atomic.LoadInt64(shared64(&d.panel.fed_until))) >= at
}

func (d *device) measureLag(sinceLast time.Duration) (lag, interval time.Duration, measured bool) {
	if d.plan.Follow == nic.ByDescriptors {
		least := atomic.SwapInt64(shared64(&d.panel.least_lag), math.MaxInt64)
		return time.Duration(least), sinceLast, least != math.MaxInt64
	}
	var counters C.struct_bc_counters
	reading := clock.Reading{BusyPeriod: count(&d.panel.busy_period), Before: d.now()}
	code := C.bc_device_counters(d.engine, &counters)
	reading.After = d.now()
	if code != 0 || !d.busyAt(reading.After) || count(&d.panel.busy_period) != reading.BusyPeriod {
		return 0, 0, false
	}
	reading.WireBytes = uint64(counters.sent_bytes) + d.uncounted*uint64(counters.sent_frames)
	return d.counter.Lag(reading, d.plan.Rate.Nanos(1)*(1+d.trim))
}

func (d *device) setTrim(trim float64) {
	billionths := math.Round(trim * 1e9)
	d.trim = billionths / 1e9
	atomic.StoreInt64(shared64(&d.panel.trim), int64(billionths))
}
