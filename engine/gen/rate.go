package gen

import (
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/byteclock/byteclock/internal/units"
)

// Rate is a rate as a user asks for it: bits on the wire, packets, a share of
// the link, or as fast as the port goes. Set gives it a value.
type Rate struct {
	value float64
	unit  rateUnit
	text  string
}

type rateUnit uint8

const (
	bitsPerSecond rateUnit = iota
	packetsPerSecond
	percentOfLink
	unlimited
)

// slowest keeps every gap, and sums of many, inside the clock's range.
const slowest units.Rate = 1

// Set reads a rate such as "100M", "14.88Mpps", "50%" or "max".
func (r *Rate) Set(text string) error {
	parsed := Rate{text: strings.TrimSpace(text)}
	number := parsed.text
	switch lower := strings.ToLower(number); {
	case lower == "max":
		parsed.unit, number = unlimited, "1"
	case strings.HasSuffix(lower, "pps"):
		parsed.unit, number = packetsPerSecond, strings.TrimSuffix(lower, "pps")
	case strings.HasSuffix(lower, "%"):
		parsed.unit, number = percentOfLink, strings.TrimSuffix(lower, "%")
	}
	value, err := units.ParseRate(number)
	switch {
	case err != nil && strings.Contains(number, "B"):
		return err
	case err != nil:
		return fmt.Errorf("%q is not a rate; write one such as 100M, 14.88Mpps, 50%% or max", text)
	case value == 0:
		return errors.New("the rate must be above zero")
	case parsed.unit == percentOfLink && value > 100:
		return fmt.Errorf("%s is above the link's rate, 100%%", parsed.text)
	}
	parsed.value = float64(value)
	*r = parsed
	return nil
}

// String returns the rate as it was written.
func (r *Rate) String() string { return r.text }

// Type names the value in a flag's help.
func (*Rate) Type() string { return "rate" }

// UnmarshalTOML takes a string or a number.
func (r *Rate) UnmarshalTOML(value any) error { return r.Set(fmt.Sprint(value)) }

// of turns a share of the link into bits, and leaves any other rate as it is.
func (r Rate) of(link units.Rate) Rate {
	if r.unit == percentOfLink {
		r.value, r.unit = r.value*float64(link)/100, bitsPerSecond
	}
	return r
}

// onWire converts the rate for packets of a mean wire size. No limit is infinity.
func (r *Rate) onWire(meanWire float64, link units.Rate) (units.Rate, error) {
	rate := units.Rate(r.value)
	switch r.unit {
	case bitsPerSecond:
	case packetsPerSecond:
		rate *= units.Rate(meanWire * 8)
	case percentOfLink:
		if link == 0 {
			return 0, fmt.Errorf("%s of what? The link's rate is unknown; give --link-rate", r.text)
		}
		rate *= link / 100
	case unlimited:
		return units.Rate(math.Inf(1)), nil
	}
	if rate < slowest {
		return 0, fmt.Errorf("%s is below the lowest rate, %v", r.text, slowest)
	}
	return rate, nil
}
