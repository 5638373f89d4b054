// Package clock relates the three clocks of a DPDK port: the processor's
// counter, the NIC's stamp counter, and the pace at which the NIC sends.
package clock

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	fitWindow  = 50 * time.Millisecond
	fitWindows = 32
	// A new line is blended in over this long, so that gaps never jump.
	slewTime = float64(time.Second)
	// A line that is further out than this is replaced at once.
	largestSlew = float64(100 * time.Microsecond)
)

// Fit maps a NIC's ticks, of unknown unit, to host time, and follows their
// drift. Readings are only ever late, so the truth is a line under all of them:
// the one with the least total distance (Moon, Skelly and Towsley, "Estimation
// and Removal of Clock Skew from Network Delay Measurements", 1999).
// The zero Fit is ready for readings.
type Fit struct {
	readings [fitWindows]reading // the least late of each window, oldest first
	count    int
	opened   units.Time // when the last window did

	anchor       reading
	nanosPerTick float64
	slew         float64 // what the line before this one read, less this one's, at the anchor
}

type reading struct {
	ticks uint64
	at    units.Time
}

func (r reading) from(earlier reading) (ticks, nanos float64) {
	return float64(int64(r.ticks - earlier.ticks)), float64(r.at - earlier.at)
}

// Ready reports whether there have been readings enough for Time and Ticks.
func (f *Fit) Ready() bool { return f.nanosPerTick > 0 }

// Observe notes that the NIC's counter read ticks at, or some time before, seen.
func (f *Fit) Observe(ticks uint64, seen units.Time) {
	next := reading{ticks, seen}
	if f.count > 0 {
		last := &f.readings[f.count-1]
		tickSpan, span := next.from(*last)
		if seen.Sub(f.opened) < fitWindow {
			if span < tickSpan*f.nanosPerTick {
				*last = next
			}
			return
		}
		if f.wasSet(tickSpan, span) {
			*f = Fit{}
		}
	}
	if f.count == fitWindows {
		f.count = copy(f.readings[:], f.readings[1:])
	}
	f.readings[f.count], f.opened = next, seen
	if f.count++; f.count > 1 {
		f.refit(ticks)
	}
}

// wasSet reports whether the counter jumped, as after a reset of the NIC.
func (f *Fit) wasSet(tickSpan, span float64) bool {
	return tickSpan <= 0 || f.Ready() && math.Abs(tickSpan*f.nanosPerTick-span) > 1e8+span/100
}

func (f *Fit) refit(now uint64) {
	// The newest window has had only one reading, so it counts only at first.
	readings := f.readings[:max(f.count-1, 2)]
	left, right := middleEdge(readings)
	tickSpan, span := right.from(left)
	fresh := Fit{anchor: left, nanosPerTick: span / tickSpan}
	anchor := reading{now, fresh.Time(now)}

	slew := float64(f.Time(now) - anchor.at)
	if !f.Ready() || math.Abs(slew) > largestSlew {
		slew = 0
	}
	f.anchor, f.nanosPerTick, f.slew = anchor, fresh.nanosPerTick, slew
}

// middleEdge returns the edge of the lower convex hull that spans the mean tick.
func middleEdge(readings []reading) (left, right reading) {
	var storage [fitWindows]reading
	hull, mean := storage[:0], 0.0
	for _, r := range readings {
		for n := len(hull); n >= 2; n = len(hull) {
			x1, y1 := hull[n-1].from(hull[n-2])
			x2, y2 := r.from(hull[n-2])
			if y1*x2 < y2*x1 {
				break
			}
			hull = hull[:n-1]
		}
		hull = append(hull, r)
		x, _ := r.from(readings[0])
		mean += x / float64(len(readings))
	}
	for len(hull) > 2 {
		if x, _ := hull[1].from(readings[0]); x >= mean {
			break
		}
		hull = hull[1:]
	}
	return hull[0], hull[1]
}

func (f *Fit) slewAt(elapsed float64) float64 { return f.slew * max(0, 1-elapsed/slewTime) }

// Time returns the host time at which the NIC's counter read ticks.
func (f *Fit) Time(ticks uint64) units.Time {
	elapsed := float64(int64(ticks-f.anchor.ticks)) * f.nanosPerTick
	return f.anchor.at + units.Time(math.Round(elapsed+f.slewAt(elapsed)))
}

// Ticks is the inverse of Time.
func (f *Fit) Ticks(at units.Time) uint64 {
	elapsed := float64(at - f.anchor.at)
	elapsed -= f.slewAt(elapsed - f.slewAt(elapsed))
	return f.anchor.ticks + uint64(int64(math.Round(elapsed/f.nanosPerTick)))
}
