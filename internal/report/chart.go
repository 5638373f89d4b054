package report

import (
	"fmt"
	"html/template"
	"math"
	"slices"
	"strings"

	"gonum.org/v1/plot/plotter"
)

const (
	// maxPoints bounds what one series adds to the size of a page.
	maxPoints = 1500
	bins      = 60
)

// chart is a Plot reduced to what can be drawn.
type chart struct {
	Plot
	SVG template.HTML

	layers []layer
	x, y   span
	// categories name the bars' places on the x axis.
	categories []string
}

// layer is one series. A line has one run of points for each unbroken stretch.
type layer struct {
	name string
	kind Kind
	runs []plotter.XYs
	// barWidth is in units of the x axis.
	barWidth float64
}

// newChart returns nil if there is nothing to draw.
func newChart(plot Plot) *chart {
	c := &chart{Plot: plot, x: emptySpan, y: emptySpan}
	if c.count(Bar) > 0 {
		c.X.Log = false
	}
	sampled := c.sampleRange()
	bars := 0
	for _, series := range plot.Series {
		l := layer{name: series.Name, kind: series.Kind}
		switch {
		case series.Kind == Bar:
			series.X, l.barWidth = c.barPlaces(series, bars)
			bars++
		case series.Kind == Histogram && len(series.Y) == 0:
			series.X, series.Y = c.bin(series.X, sampled)
		}
		if series.Kind == Histogram {
			l.barWidth = c.leastStep(series.X)
		}
		if l.runs = c.runsOf(series); len(l.runs) > 0 {
			c.add(l)
		}
	}
	if len(c.layers) == 0 {
		return nil
	}
	if !c.Y.Log && c.Y.UpTo == 0 {
		c.y.include(0)
		c.y.high += (c.y.high - c.y.low) * 0.06
	}
	c.X.fix(&c.x)
	c.Y.fix(&c.y)
	if len(c.categories) > 0 {
		margin := max(0.5, 2.5-float64(len(c.categories))/2) // a lone bar must not fill the plot
		c.x = span{low: -margin, high: float64(len(c.categories)-1) + margin}
	} else if !c.X.Log && c.x.low > 0 && c.x.low < c.x.high/5 {
		c.x.low = 0
	}
	return c
}

func (c *chart) count(kind Kind) (n int) {
	for _, series := range c.Series {
		if series.Kind == kind {
			n++
		}
	}
	return n
}

func (c *chart) add(l layer) {
	for _, point := range slices.Concat(l.runs...) {
		left, right := c.barEdges(l, point.X)
		c.x.include(left)
		c.x.include(right)
		c.y.include(point.Y)
	}
	c.layers = append(c.layers, l)
}

// position maps x to a scale on which the axis is even; value maps it back.
func (c *chart) position(x float64) float64 {
	if c.X.Log {
		return math.Log10(x)
	}
	return x
}

func (c *chart) value(position float64) float64 {
	if c.X.Log {
		return math.Pow(10, position)
	}
	return position
}

func (c *chart) barEdges(l layer, x float64) (left, right float64) {
	return c.value(c.position(x) - l.barWidth/2), c.value(c.position(x) + l.barWidth/2)
}

func (c *chart) runsOf(series Series) []plotter.XYs {
	count := min(len(series.X), len(series.Y))
	stride := 1 + (count-1)/maxPoints
	var runs []plotter.XYs
	var run plotter.XYs
	for i := range count + 1 {
		if i < count && c.X.shows(series.X[i]) && c.Y.shows(series.Y[i]) {
			run = append(run, plotter.XY{X: series.X[i], Y: series.Y[i]})
		} else if len(run) > 0 && (i == count || series.Kind == Line || series.Kind == Reference) {
			runs, run = append(runs, thin(run, stride, series.Kind)), nil
		}
	}
	return runs
}

// thin keeps the lowest and highest of each stretch of points, so that no spike
// is lost. That would hollow out a cloud of dots, which is sampled evenly instead.
func thin(run plotter.XYs, stride int, kind Kind) plotter.XYs {
	if stride == 1 {
		return run
	}
	var kept plotter.XYs
	for stretch := range slices.Chunk(run, 2*stride) {
		low, high := 0, 0
		for i, point := range stretch {
			if point.Y < stretch[low].Y {
				low = i
			}
			if point.Y >= stretch[high].Y {
				high = i
			}
		}
		if kind == Scatter {
			low, high = 0, len(stretch)/2
		}
		kept = append(kept, stretch[min(low, high)], stretch[max(low, high)])
	}
	return kept
}

// barPlaces sets the nth series of bars beside the others.
func (c *chart) barPlaces(series Series, nth int) (places []float64, width float64) {
	width = 0.7 / float64(c.count(Bar))
	for i := range series.Y {
		places = append(places, float64(i)-0.35+width*(float64(nth)+0.5))
		if i == len(c.categories) {
			c.categories = append(c.categories, fmt.Sprint(i+1))
		}
		if i < len(series.Labels) {
			c.categories[i] = series.Labels[i]
		}
	}
	return places, width
}

// sampleRange returns the positions that all histograms of samples share. A few
// far outliers would squeeze the rest into one bin, so the caption counts them instead.
func (c *chart) sampleRange() span {
	var all []float64
	for _, series := range c.Series {
		for _, x := range series.X {
			if series.Kind == Histogram && len(series.Y) == 0 && c.X.shows(x) {
				all = append(all, c.position(x))
			}
		}
	}
	if len(all) == 0 {
		return emptySpan
	}
	slices.Sort(all)
	last, tail := len(all)-1, len(all)/100
	margin := (all[last-tail] - all[tail]) / 2
	kept := span{low: max(all[0], all[tail]-margin), high: min(all[last], all[last-tail]+margin)}
	if beyond := slices.DeleteFunc(slices.Clone(all), func(x float64) bool { return x >= kept.low && x <= kept.high }); len(beyond) > 0 {
		c.Caption = strings.TrimSpace(fmt.Sprintf("%s Not shown: %d of %d samples; all lie from %s to %s.",
			c.Caption, len(beyond), len(all), c.X.format(c.value(all[0])), c.X.format(c.value(all[last]))))
	}
	if kept.low == kept.high {
		margin = max(math.Abs(kept.low)/10, 1e-8)
		kept = span{low: kept.low - margin, high: kept.high + margin}
	}
	return kept
}

func (a Axis) format(value float64) string {
	prefix, factor := a.prefix(math.Abs(value))
	return strings.TrimSpace(fmt.Sprintf("%.4g %s%s", value/factor, prefix, a.Unit))
}

func (c *chart) bin(samples []float64, within span) (centres, counts []float64) {
	if len(samples) == 0 || within == emptySpan {
		return nil, nil
	}
	width := (within.high - within.low) / bins
	counts = make([]float64, bins)
	for _, x := range samples {
		if at := c.position(x); at >= within.low && at <= within.high {
			counts[min(bins-1, int((at-within.low)/width))]++
		}
	}
	for i := range bins {
		centres = append(centres, c.value(within.low+width*(float64(i)+0.5)))
	}
	return centres, counts
}

// leastStep is the width of the bins with these centres.
func (c *chart) leastStep(centres []float64) float64 {
	centres = slices.DeleteFunc(slices.Clone(centres), func(x float64) bool { return !c.X.shows(x) })
	least := math.Inf(1)
	for i := 1; i < len(centres); i++ {
		if step := math.Abs(c.position(centres[i]) - c.position(centres[i-1])); step > 0 {
			least = min(least, step)
		}
	}
	if math.IsInf(least, 1) && len(centres) > 0 {
		return max(math.Abs(c.position(centres[0]))/10, 1e-9)
	}
	return least
}
