package udp

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/units"
)

// epoch ties Go's monotonic readings, which cost no system call, to
// CLOCK_MONOTONIC, which timers use.
var epoch, epochAt = findEpoch()

func findEpoch() (epoch time.Time, at units.Time) {
	tightest := time.Hour
	for range 8 {
		var kernel unix.Timespec
		before := time.Now()
		_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &kernel)
		// Erring late means that a timer never fires before its instant on this clock.
		if took := time.Since(before); took < tightest {
			tightest, epoch, at = took, before, units.Time(kernel.Nano())
		}
	}
	return epoch, at
}

func now() units.Time { return epochAt.Add(time.Since(epoch)) }

// wallClock maps the kernel's stamps, which tell the time of day, to the
// monotonic clock. NTP slews both alike, so they part only when the time is set.
type wallClock struct {
	offset units.Time
}

// smallestStep is the least change of offset that is not taken for noise.
const smallestStep = 5 * time.Microsecond

func (w *wallClock) calibrate() {
	tightest := time.Hour
	for range 8 {
		before, wall, after := now(), time.Now().UnixNano(), now()
		if took := after.Sub(before); took < tightest {
			tightest, w.offset = took, before.Add(took/2)-units.Time(wall)
		}
	}
}

// follow returns the present, having checked that the time has not been set.
func (w *wallClock) follow() units.Time {
	reading := time.Now()
	present := epochAt.Add(reading.Sub(epoch))
	if (present - units.Time(reading.UnixNano())).Sub(w.offset).Abs() > smallestStep {
		old := w.offset
		if w.calibrate(); w.offset.Sub(old).Abs() < smallestStep {
			w.offset = old
		}
	}
	return present
}

func (w *wallClock) monotonic(stamp *unix.Timespec) units.Time {
	return units.Time(stamp.Nano()) + w.offset
}
