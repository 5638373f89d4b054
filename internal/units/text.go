package units

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

var quantity = regexp.MustCompile(`^\+?((?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)[\s\p{Zs}]*([A-Za-z/]*)$`)

var prefixes = map[string]float64{
	"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12,
	"ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30, "ti": 1 << 40,
}

// largest keeps every parsed value, and sums of a few, inside an int64.
const largest = 1e18

// parse reads a number, an optional prefix and one of the given lower-case units.
func parse(text string, names ...string) (float64, bool) {
	match := quantity.FindStringSubmatch(strings.TrimSpace(text))
	if match == nil {
		return 0, false
	}
	number, err := strconv.ParseFloat(strings.ReplaceAll(match[1], "_", ""), 64)
	if err != nil {
		return 0, false
	}
	for _, name := range append(names, "") {
		prefix, found := strings.CutSuffix(strings.ToLower(match[2]), name)
		if scale, known := prefixes[prefix]; found && known {
			return number * scale, number*scale <= largest
		}
	}
	return 0, false
}

// ParseRate reads decimal bits per second: 10G, 10Gbps, "10 Gbit/s" or 10e9.
func ParseRate(text string) (Rate, error) {
	trimmed := strings.TrimSpace(text)
	for _, inBytes := range []string{"B", "B/s", "Bps"} {
		if strings.HasSuffix(trimmed, inBytes) {
			return 0, fmt.Errorf("%q reads as bytes; give a rate in bits per second, such as 800M or 10Gbps", text)
		}
	}
	value, ok := parse(text, "bps", "bits/sec", "bits/s", "bit/s", "b/s", "bit", "b")
	if !ok {
		return 0, fmt.Errorf("%q is not a rate; write bits per second, such as 800M, 2.5Gbps or 10e9", text)
	}
	return Rate(value), nil
}

// ParseBytes reads a size: 1500, 2MB or 2MiB.
func ParseBytes(text string) (Bytes, error) {
	value, ok := parse(text, "bytes", "b")
	if !ok {
		return 0, fmt.Errorf("%q is not a size; write bytes, such as 1500, 2MB or 2MiB", text)
	}
	return Bytes(value + 0.5), nil
}

func scaled(value float64, unit string) string {
	prefix := ""
	for _, next := range []string{"k", "M", "G", "T"} {
		if value < 999.5 && value > -999.5 {
			break
		}
		value, prefix = value/1000, next
	}
	return strconv.FormatFloat(value, 'g', 4, 64) + " " + prefix + unit
}

// String gives four significant digits, as in "9.412 Gb/s".
func (r Rate) String() string { return scaled(float64(r), "b/s") }

// String gives four significant digits, as in "2.097 MB".
func (b Bytes) String() string { return scaled(float64(b), "B") }

// Set reads a flag's value.
func (r *Rate) Set(text string) (err error) {
	*r, err = ParseRate(text)
	return err
}

// Set reads a flag's value.
func (b *Bytes) Set(text string) (err error) {
	*b, err = ParseBytes(text)
	return err
}

// Type names the value in a flag's help.
func (*Rate) Type() string { return "rate" }

// Type names the value in a flag's help.
func (*Bytes) Type() string { return "size" }

// UnmarshalTOML takes a string or a number. It is not UnmarshalText because
// JSON must keep these types as plain numbers.
func (r *Rate) UnmarshalTOML(value any) error { return r.Set(fmt.Sprint(value)) }

// UnmarshalTOML takes a string or a number.
func (b *Bytes) UnmarshalTOML(value any) error { return b.Set(fmt.Sprint(value)) }
