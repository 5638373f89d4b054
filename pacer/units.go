package pacer

import "github.com/byteclock/byteclock/internal/units"

// The units of all byteclock's packages, under names that other modules can use.
type (
	// Rate is a speed in bits per second.
	Rate = units.Rate
	// Bytes is a size or a count of bytes.
	Bytes = units.Bytes
	// Time is an instant, in nanoseconds on a monotonic or virtual clock.
	Time = units.Time
)
