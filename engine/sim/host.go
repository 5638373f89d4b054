package sim

import (
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// Host is what is wrong with the computer at one end. The zero value is a perfect one.
type Host struct {
	// Drift is how fast its clock runs, in parts per million; below zero, how slow.
	Drift float64 `toml:"drift_ppm"`
	// Clock lists corrections of the clock, in order of time.
	Clock []ClockChange `toml:"clock"`
	// Stall is the mean length of random stalls, in which the program does not
	// run, and StallEvery the mean time between them. Both are exponential.
	Stall      time.Duration `toml:"stall"`
	StallEvery time.Duration `toml:"stall_every"`
	// Pauses are stalls at set times, in order.
	Pauses []Pause `toml:"pause"`
	// LateStamps stalls the kernel too, as in a virtual machine: packets that
	// arrive in a stall are stamped at its end.
	LateStamps bool `toml:"late_stamps"`
}

// ClockChange moves a clock by By, evenly over Over: a slew, or with no Over a
// step. The clock is monotonic, so a step back holds it still for that long.
type ClockChange struct {
	At   time.Duration `toml:"at"`
	By   Shift         `toml:"by"`
	Over time.Duration `toml:"over"`
}

// Pause is one stall.
type Pause struct {
	At  time.Duration `toml:"at"`
	For time.Duration `toml:"for"`
}

func (c ClockChange) length() time.Duration { return max(c.Over, -time.Duration(c.By)) }

// mostDrift is the most that Linux lets a time daemon ask for: a tenth.
const mostDrift = 1e5

func (h *Host) rules() []rule {
	rules := []rule{
		within("drift_ppm", h.Drift, -mostDrift, mostDrift),
		within("stall", h.Stall, 0, longestRTT), within("stall_every", h.StallEvery, 0, longestRun),
		{"stall_every", h.Stall == 0 || h.StallEvery >= time.Microsecond, "stalls need a mean time between them, such as 100ms"},
		{"stall", h.Stall > 0 || h.StallEvery == 0, "stalls need a mean length, such as 5ms"},
	}
	var free time.Duration
	for i, c := range h.Clock {
		key := fmt.Sprintf("clock[%d].", i)
		rules = append(rules, within(key+"at", c.At, 0, longestRun),
			within(key+"by", time.Duration(c.By), -longestRun, longestRun), within(key+"over", c.Over, 0, longestRun),
			rule{key + "at", c.At >= free, fmt.Sprintf("the change before this one lasts until %v", free)})
		free = c.At + c.length()
	}
	free = 0
	for i, p := range h.Pauses {
		key := fmt.Sprintf("pause[%d].", i)
		rules = append(rules, within(key+"at", p.At, 0, longestRun), within(key+"for", p.For, 1, longestRun),
			rule{key + "at", p.At >= free, fmt.Sprintf("the pause before this one lasts until %v", free)})
		free = p.At + p.For
	}
	return rules
}

// clock maps true time to a host's own, in straight stretches. An empty one is true.
type clock []stretch

type stretch struct {
	from, reads units.Time
	pace        float64
}

func (s stretch) read(t units.Time) units.Time {
	return s.reads + units.Time(float64(t-s.from)*s.pace)
}

func newClock(h Host, zero units.Time) clock {
	if h.Drift == 0 && len(h.Clock) == 0 {
		return nil
	}
	pace := 1 + h.Drift/1e6
	c := clock{{zero, zero, pace}}
	for _, change := range h.Clock {
		from, length := zero.Add(change.At), change.length()
		if length == 0 {
			c = append(c, stretch{from, c.read(from).Add(time.Duration(change.By)), pace})
			continue
		}
		slew := stretch{from, c.read(from), max(pace+float64(change.By)/float64(length), 0)}
		c = append(c, slew, stretch{from.Add(length), slew.read(from.Add(length)), pace})
	}
	return c
}

// read returns what the clock shows at a true time.
func (c clock) read(t units.Time) units.Time {
	for i := len(c) - 1; i >= 0; i-- {
		if t >= c[i].from {
			return c[i].read(t)
		}
	}
	return t
}

// when returns the true time at which the clock first shows at least reading.
func (c clock) when(reading units.Time) units.Time {
	if reading == units.Never {
		return reading
	}
	t := units.Never
	for i := len(c) - 1; i >= 0; i-- {
		s := c[i]
		if reading > s.reads {
			if s.pace > 0 {
				reached := s.from + units.Time(math.Ceil(float64(reading-s.reads)/s.pace))
				if s.read(reached) < reading {
					reached++ // the division rounded down
				}
				t = min(t, reached)
			}
			return t
		}
		t = s.from
	}
	return min(t, reading)
}

// stalls yields the times at which a host does not run. The zero value has none.
type stalls struct {
	Host
	zero     units.Time
	random   *rand.Rand
	from, to units.Time // the present or next random stall
}

func newStalls(h Host, zero units.Time, seed uint64) stalls {
	return stalls{Host: h, zero: zero, random: rand.New(rand.NewPCG(seed, 2)), from: zero, to: zero}
}

// resume returns the end of the stall that holds now, or else now, which must not go back.
func (s *stalls) resume(now units.Time) units.Time {
	for len(s.Pauses) > 0 && now >= s.zero.Add(s.Pauses[0].At) {
		if end := s.zero.Add(s.Pauses[0].At + s.Pauses[0].For); now < end {
			return end
		}
		s.Pauses = s.Pauses[1:]
	}
	for s.Stall > 0 && now >= s.from {
		if now < s.to {
			return s.to
		}
		s.from = s.to + units.Time(float64(s.StallEvery)*s.random.ExpFloat64())
		s.to = s.from + units.Time(float64(s.Stall)*s.random.ExpFloat64())
	}
	return now
}

// impair gives a host its faults, with their times counted from zero.
func (h *host) impair(faults Host, zero units.Time, seed uint64) {
	h.clock, h.stalls = newClock(faults, zero), newStalls(faults, zero, seed)
}
