//go:build amd64 || arm64

package clock

import (
	"math"
	"math/bits"
	"time"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/units"
)

// ticks reads the same counter as rte_rdtsc.
func ticks() uint64

// TSC turns the processor's counter into the monotonic clock's nanoseconds.
// DPDK's own figure for its frequency can be 1,500 ppm out.
type TSC struct {
	// The counter read Ticks at the time Origin.
	Ticks  uint64
	Origin units.Time
	// Scale is nanoseconds per tick, times 2³².
	Scale uint64
}

// Calibrate times the counter across work, and for at least 50 ms.
func Calibrate(work func()) TSC {
	ticks0, time0 := readBoth()
	deadline := time.Now().Add(50 * time.Millisecond)
	work()
	time.Sleep(time.Until(deadline))
	ticks1, time1 := readBoth()
	return TSC{ticks0, time0, uint64(float64(time1-time0) / float64(ticks1-ticks0) * (1 << 32))}
}

// readBoth reads the two clocks at one instant: the tightest of many tries.
func readBoth() (counter uint64, at units.Time) {
	tightest := uint64(math.MaxUint64)
	for range 200 {
		var now unix.Timespec
		before := ticks()
		_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // it cannot fail
		if span := ticks() - before; span < tightest {
			tightest, counter, at = span, before+span/2, units.Time(now.Nano())
		}
	}
	return counter, at
}

// Now reads the clock.
func (c *TSC) Now() units.Time {
	high, low := bits.Mul64(ticks()-c.Ticks, c.Scale)
	return c.Origin + units.Time(high<<32|low>>32)
}
