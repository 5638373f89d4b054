package report

import "time"

// Page is one HTML report. All its strings are plain text.
type Page struct {
	// Title names the run, as in "Probe of 192.0.2.1".
	Title string
	// Lead is the answer, in a sentence.
	Lead string
	// Notes are shown under the lead: "Simulated in virtual time", warnings.
	Notes []string
	// Figures are the few headline numbers, shown large.
	Figures []Fact
	Plots   []Plot
	Tables  []Table
	// Method lists how the figures were got, where the reader must know.
	Method []string
	// Settings state the back end and whatever else shaped the run.
	Settings []Fact
	// Date and Command say when and how the run was made.
	Date    time.Time
	Command string
}

// Fact is a named value, with its unit.
type Fact struct{ Name, Value string }

// Table is a grid of text.
type Table struct {
	Title   string
	Columns []string
	Rows    [][]string
}

// Plot is one chart. A plot with no points is left out of the page.
type Plot struct {
	Title string
	// Caption says how to read the chart. It may be empty.
	Caption string
	X, Y    Axis
	Series  []Series
}

// Axis names a quantity. Values in the units "b/s", "pps", "B" and "s" take
// the prefix that suits them, so give those unscaled.
type Axis struct {
	Label, Unit string
	// Log spaces the axis by powers of ten, and drops values that are not positive.
	Log bool
	// UpTo, if not zero, has the axis run from zero to there, and further only if a value does.
	UpTo float64
}

// Kind is how a series is drawn.
type Kind uint8

// Kinds of series.
const (
	Line      Kind = iota // X and Y, joined; a NaN breaks the line
	Reference             // a dashed Line, for a truth or a target
	Scatter               // X and Y, as dots
	Bar                   // one bar for each Y, named by Labels
	Joined                // a Line with a dot at each of its few points
	Histogram             // samples in X, binned here; or bin centres in X with their counts in Y
)

// Series is one set of values. Long ones are thinned when drawn.
type Series struct {
	Name   string
	Kind   Kind
	X, Y   []float64
	Labels []string
}

// Add appends a point.
func (s *Series) Add(x, y float64) { s.X, s.Y = append(s.X, x), append(s.Y, y) }
