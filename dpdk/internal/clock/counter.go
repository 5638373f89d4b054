package clock

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// Reading is one look at how much a NIC has sent.
type Reading struct {
	// The counter was read at some instant between Before and After.
	Before, After units.Time
	// WireBytes includes each frame's preamble, FCS and inter-frame gap.
	WireBytes uint64
	// BusyPeriod changes whenever the link has idled.
	BusyPeriod uint64
}

// Counter measures how far a NIC trails the byte clock, from the NIC's count of
// the bytes that it has sent. Within a busy period the NIC sends without a
// break, so the lag grows by the time that has passed, less the time that the
// byte clock allowed for those bytes. A period starts from an idle link, and so
// with no lag. Only differences are used: it does not matter where the count
// began, or how long a driver takes to reach that register.
type Counter struct {
	last     Reading
	lag      float64
	readings int
	// quickest is about the least time that a reading has lately taken.
	quickest time.Duration
}

// Lag takes a reading, and the time that the byte clock has given each byte
// since the last one that was used. It returns the lag and the time since then,
// or false if the reading starts a period or was too slow to be dated.
func (c *Counter) Lag(r Reading, nanosPerByte float64) (lag, interval time.Duration, ok bool) {
	const warmUp = 4
	took := r.After.Sub(r.Before)
	if c.readings++; c.readings == 1 {
		c.quickest = took
	}
	c.quickest = min(took, c.quickest+c.quickest/128+10)
	if c.readings <= warmUp || took > c.quickest+min(c.quickest/4+10*time.Microsecond, 50*time.Microsecond) {
		return 0, 0, false
	}
	last := c.last
	if c.last = r; last.After == 0 || r.BusyPeriod != last.BusyPeriod || r.WireBytes < last.WireBytes {
		c.lag = 0
		return 0, 0, false
	}
	elapsed := float64(r.Before-last.Before+r.After-last.After) / 2
	c.lag += elapsed - float64(r.WireBytes-last.WireBytes)*nanosPerByte
	return time.Duration(c.lag), time.Duration(elapsed), true
}
