package report

import (
	"math"
	"slices"
	"strconv"
	"strings"

	"gonum.org/v1/plot"
)

// span is the range of values that an axis must show.
type span struct {
	low, high float64
	// fractional is set once it holds a value that is not a count.
	fractional bool
}

var emptySpan = span{low: math.Inf(1), high: math.Inf(-1)}

func (s *span) include(value float64) {
	*s = span{min(s.low, value), max(s.high, value), s.fractional || value != math.Trunc(value)}
}

func (a Axis) fix(values *span) {
	if a.UpTo > 0 && !a.Log {
		values.include(0)
		values.include(a.UpTo)
	}
}

// shows reports whether the axis has a place for a value. The bounds keep
// ranges finite and tick labels short.
func (a Axis) shows(value float64) bool {
	return math.Abs(value) < 1e18 && (!a.Log || value > 1e-18)
}

// prefix picks the SI prefix that suits a value in the axis's unit.
func (a Axis) prefix(value float64) (name string, factor float64) {
	names := []string{"", "k", "M", "G", "T"}
	power := math.Floor(math.Log10(value)/3 + 1e-9)
	switch {
	case a.Unit == "s" && value > 0:
		power = min(0, max(-3, power))
		names = []string{"", "m", "µ", "n"}
	case slices.Contains([]string{"b/s", "pps", "B"}, a.Unit) && value > 0:
		power = min(4, max(0, power))
	default:
		power = 0
	}
	return names[int(math.Abs(power))], math.Pow(1000, power)
}

// apply gives a plot's axis its range, round ticks and a label with the unit.
func (a Axis) apply(target *plot.Axis, values span, wantedTicks float64) {
	unit := a.Unit
	var ticks plot.ConstantTicks
	if a.Log {
		target.Scale = plot.LogScale{}
		ticks, values = a.decades(values)
	} else {
		if size := max(-values.low, values.high); values.high-values.low <= max(size*1e-9, 1e-12) {
			margin := size / 10
			if size < 1e-11 {
				values.high = 1
			}
			values.low, values.high = values.low-margin, values.high+margin
		}
		if a.Unit == "" && !values.fractional {
			wantedTicks = min(wantedTicks, values.high-values.low)
		}
		prefix, factor := a.prefix(max(-values.low, values.high))
		unit, ticks = prefix+unit, roundTicks(values, wantedTicks, factor)
	}
	target.Min, target.Max, target.Tick.Marker = values.low, values.high, ticks
	target.Label.Text = Clean(a.Label)
	if open, qualified := strings.CutSuffix(target.Label.Text, ")"); qualified && unit != "" {
		target.Label.Text = open + ", " + Clean(unit) + ")"
	} else if unit != "" {
		target.Label.Text += " (" + Clean(unit) + ")"
	}
}

// roundTicks steps by 1, 2 or 5 times a power of ten.
func roundTicks(values span, wanted, factor float64) (ticks plot.ConstantTicks) {
	rough := (values.high - values.low) / wanted
	step := math.Pow(10, math.Floor(math.Log10(rough)))
	for _, multiple := range []float64{1, 2, 5, 10} {
		if step*multiple >= rough {
			step *= multiple
			break
		}
	}
	decimals := max(0, int(math.Ceil(-math.Log10(step/factor)-1e-9)))
	for i := int64(math.Ceil(values.low / step)); float64(i) <= values.high/step+1e-9; i++ {
		value := float64(i) * step
		ticks = append(ticks, plot.Tick{Value: value, Label: strconv.FormatFloat(value/factor, 'f', decimals, 64)})
	}
	return ticks
}

// decades widens a range to whole powers of ten, and marks them.
func (a Axis) decades(values span) (ticks plot.ConstantTicks, widened span) {
	first := math.Ceil(math.Log10(values.low)-1e-9) - 1
	last := max(first+1, math.Ceil(math.Log10(values.high)))
	for power := first; power <= last; power += math.Ceil((last - first) / 9) {
		value := math.Pow(10, power)
		prefix, factor := a.prefix(value)
		ticks = append(ticks, plot.Tick{Value: value, Label: strconv.FormatFloat(value/factor, 'g', 6, 64) + prefix})
	}
	return ticks, span{low: math.Pow(10, first), high: math.Pow(10, last)}
}
