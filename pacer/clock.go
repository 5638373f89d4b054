// Package pacer decides when packets leave: a drift-free clock for one flow, a
// schedule for many, and the shape of a multi-rate train. It reads no clock
// and does no I/O.
package pacer

import "github.com/byteclock/byteclock/internal/units"

// Clock holds a flow's next departure. It keeps the fraction of a nanosecond
// that each gap leaves over, so that rounding never builds up. The zero Clock
// stands at instant zero.
type Clock struct {
	at       units.Time
	fraction float64 // of a nanosecond, in [0, 1)
}

// At returns the next departure, rounded down to the nanosecond.
func (c *Clock) At() units.Time { return c.at }

// Picos returns the picoseconds, 0 to 999, by which the departure follows At.
func (c *Clock) Picos() uint16 { return uint16(min(c.fraction*1000+0.5, 999)) }

// Reset puts the next departure at the given instant.
func (c *Clock) Reset(at units.Time) { *c = Clock{at: at} }

// Advance moves the departure on by the time that wire bytes take at rate,
// which must be positive. An infinite rate leaves it where it is.
func (c *Clock) Advance(wire units.Bytes, rate units.Rate) { c.Skip(rate.Nanos(wire)) }

// Skip moves the departure on by nanos nanoseconds, which must not be negative.
func (c *Clock) Skip(nanos float64) {
	nanos += c.fraction
	whole := units.Time(nanos)
	c.at += whole
	c.fraction = nanos - float64(whole)
}
