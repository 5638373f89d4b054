package congestion

import "math"

// leastPairs is enough for a standard error to mean something.
const leastPairs = 6

// regression fits y = slope * x by least squares.
type regression struct{ xx, xy, yy, pairs float64 }

// add scales the weight of earlier pairs by keep, and reports whether there are enough for a slope.
func (f *regression) add(x, y, keep float64) bool {
	*f = regression{f.xx*keep + x*x, f.xy*keep + x*y, f.yy*keep + y*y, f.pairs*keep + 1}
	return f.pairs >= leastPairs && f.xx > 0
}

func (f *regression) slope() (slope, standardError float64) {
	slope = f.xy / f.xx
	return slope, math.Sqrt(max(f.yy/f.xx-slope*slope, 0)/(f.pairs-4)) + 1e-18
}
