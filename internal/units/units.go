// Package units gives rates, byte counts and instants distinct types, and reads and
// prints them as people write them. It does no I/O and reads no clock.
package units

import (
	"math"
	"time"
)

// Rate is a speed in bits per second.
type Rate float64

// Decimal rates.
const (
	Kbps Rate = 1e3
	Mbps Rate = 1e6
	Gbps Rate = 1e9
)

// Bytes is a size or a count of bytes.
type Bytes int64

// Decimal and binary sizes.
const (
	KB  Bytes = 1e3
	MB  Bytes = 1e6
	GB  Bytes = 1e9
	KiB Bytes = 1 << 10
	MiB Bytes = 1 << 20
	GiB Bytes = 1 << 30
)

// Time is an instant, in nanoseconds on a monotonic or virtual clock. Instants
// from different hosts differ by an unknown offset.
type Time int64

// Never is later than every instant. Adding to it overflows.
const Never Time = math.MaxInt64

// Add returns the instant d after t.
func (t Time) Add(d time.Duration) Time { return t + Time(d) }

// Sub returns the time from u to t.
func (t Time) Sub(u Time) time.Duration { return time.Duration(t - u) }

// RateOf returns the rate that moves n bytes in d, or zero if d is not positive.
func RateOf(n Bytes, d time.Duration) Rate {
	if d <= 0 {
		return 0
	}
	return Rate(float64(n) * 8e9 / float64(d))
}

// Nanos returns the unrounded nanoseconds that n bytes take at r.
func (r Rate) Nanos(n Bytes) float64 { return float64(n) * 8e9 / float64(r) }

// TimeFor returns how long n bytes take at r, to the nearest nanosecond.
func (r Rate) TimeFor(n Bytes) time.Duration { return time.Duration(r.Nanos(n) + 0.5) }

// BytesIn returns how many whole bytes r moves in d.
func (r Rate) BytesIn(d time.Duration) Bytes { return Bytes(float64(r) * float64(d) / 8e9) }
