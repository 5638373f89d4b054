package report

import (
	"html/template"
	"image/color"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

// Sizes, in points.
const (
	chartWidth, chartHeight vg.Length = 620, 235
	legendRow, swatch       vg.Length = 16, 18
	maxLegendEntries                  = 12
)

var (
	ink   = color.NRGBA{0x3a, 0x44, 0x54, 0xff}
	faint = color.NRGBA{0xd0, 0xd5, 0xdd, 0xff}
	// Okabe and Ito's colours, which colour-blind readers can tell apart.
	palette = []color.NRGBA{
		{0x00, 0x72, 0xb2, 0xff}, {0xd5, 0x5e, 0x00, 0xff}, {0x00, 0x9e, 0x73, 0xff},
		{0xcc, 0x79, 0xa7, 0xff}, {0xe6, 0x9f, 0x00, 0xff}, {0x56, 0xb4, 0xe9, 0xff},
		{0x00, 0x00, 0x00, 0xff}, {0x99, 0x99, 0x99, 0xff},
	}
	sans = font.Font{Typeface: "Liberation", Variant: "Sans", Size: 10}
)

// draw renders the chart as an SVG element, with the legend above the plot.
func (c *chart) draw() error {
	p := plot.New()
	grid := plotter.NewGrid()
	grid.Horizontal.Color, grid.Vertical.Color = faint, nil
	p.Add(grid)
	marks := c.marks()
	for _, m := range marks {
		p.Add(m)
	}
	for _, axis := range []*plot.Axis{&p.X, &p.Y} {
		axis.Label.TextStyle.Font, axis.Tick.Label.Font = sans, sans
		axis.Label.TextStyle.Color, axis.Tick.Label.Color, axis.Color, axis.Tick.Color = ink, ink, ink, ink
		axis.Label.Padding, axis.Padding, axis.Tick.Length = 6, 0, 4
	}
	c.X.apply(&p.X, c.x, 10)
	c.Y.apply(&p.Y, c.y, 7)
	if len(c.categories) > 0 {
		p.X.Tick.Marker = categoryTicks(c.categories)
	}

	label := p.X.Tick.Label
	label.XAlign, label.YAlign = text.XLeft, text.YCenter
	entries, legendHeight := layOutLegend(marks, label)
	svg := vgsvg.New(chartWidth, chartHeight+legendHeight)
	canvas := draw.New(svg)
	canvas.SetColor(color.White)
	canvas.Fill(canvas.Path())
	p.Draw(draw.Crop(canvas, 4, -12, 4, -legendHeight-6))
	for _, entry := range entries {
		at := vg.Point{X: entry.at.X, Y: canvas.Max.Y - entry.at.Y}
		entry.sample(canvas, at)
		canvas.FillText(label, vg.Point{X: at.X + swatch + 4, Y: at.Y}, entry.name)
	}

	var out strings.Builder
	if _, err := svg.WriteTo(&out); err != nil {
		return err
	}
	// vgsvg has escaped all text. Arial has Liberation Sans's widths.
	_, element, _ := strings.Cut(out.String(), "<svg")
	c.SVG = template.HTML("<svg" + strings.ReplaceAll(element, "font-family:Liberation Sans", "font-family:Liberation Sans,Arial,sans-serif"))
	return nil
}

func shorten(name string, most int) string {
	if runes := []rune(Clean(name)); len(runes) > most {
		return string(runes[:most-1]) + "…"
	}
	return Clean(name)
}

func categoryTicks(names []string) (ticks plot.ConstantTicks) {
	stride := 1 + (len(names)-1)/16
	for i := 0; i < len(names); i += stride {
		ticks = append(ticks, plot.Tick{Value: float64(i), Label: shorten(names[i], 100*stride/len(names))})
	}
	return ticks
}

// mark is a layer with its look.
type mark struct {
	layer
	chart *chart
	style draw.LineStyle
	// at is the place of its legend entry, from the top left.
	at vg.Point
}

func (c *chart) marks() []mark {
	marks, next, references := make([]mark, len(c.layers)), 0, 0
	for i, l := range c.layers {
		colour, style := palette[next%len(palette)], draw.LineStyle{Width: 1.3}
		if l.kind == Reference {
			colour, style.Dashes = ink, [][]vg.Length{{5, 3}, {1.3, 2.5}, {8, 2, 1.3, 2}}[references%3]
			references++
		} else {
			next++
		}
		if l.kind == Scatter || l.kind == Histogram && len(c.layers) > 1 {
			colour.A = 0xb0
		}
		style.Color = colour
		marks[i] = mark{layer: l, chart: c, style: style}
	}
	return marks
}

func layOutLegend(marks []mark, label text.Style) (entries []mark, height vg.Length) {
	const margin = 4
	x := chartWidth
	for _, m := range marks {
		if m.name = shorten(m.name, 60); m.name == "" || len(entries) == maxLegendEntries {
			continue
		}
		width := swatch + 1.15*label.Width(m.name) + 18 // the reader's font may be wider
		if x+width > chartWidth {
			x, height = margin, height+legendRow
		}
		m.at = vg.Point{X: x, Y: height - legendRow/2}
		entries, x = append(entries, m), x+width
	}
	return entries, height
}

// Plot implements plot.Plotter.
func (m mark) Plot(canvas draw.Canvas, p *plot.Plot) {
	toX, toY := p.Transforms(&canvas)
	floor := toY(max(0, p.Y.Min))
	for _, run := range m.runs {
		points := make([]vg.Point, len(run))
		for i, point := range run {
			points[i] = vg.Point{X: toX(point.X), Y: toY(point.Y)}
			switch left, right := m.chart.barEdges(m.layer, point.X); {
			case m.kind == Bar || m.kind == Histogram:
				m.box(canvas, vg.Point{X: toX(left), Y: floor}, vg.Point{X: toX(right), Y: points[i].Y})
			case m.kind == Scatter || m.kind == Joined || len(run) == 1:
				m.dot(canvas, points[i], len(run))
			}
		}
		if m.kind == Line || m.kind == Reference || m.kind == Joined {
			canvas.StrokeLines(m.style, points)
		}
	}
}

func (m mark) sample(canvas draw.Canvas, at vg.Point) {
	switch m.kind {
	case Line, Reference, Joined:
		canvas.StrokeLine2(m.style, at.X, at.Y, at.X+swatch, at.Y)
	case Scatter:
		m.dot(canvas, vg.Point{X: at.X + swatch - 4, Y: at.Y}, 1)
	default:
		m.box(canvas, vg.Point{X: at.X + swatch - 9, Y: at.Y - 4}, vg.Point{X: at.X + swatch, Y: at.Y + 4})
	}
}

// dot is smaller the more there are.
func (m mark) dot(canvas draw.Canvas, at vg.Point, among int) {
	radius := max(1.3, 3-vg.Length(among)/150)
	draw.CircleGlyph{}.DrawGlyph(withColour(&canvas, m.style.Color), draw.GlyphStyle{Radius: radius}, at)
}

func (m mark) box(canvas draw.Canvas, from, to vg.Point) {
	if from.Y != to.Y {
		to.X = max(from.X+0.5, to.X-0.5)
		withColour(&canvas, m.style.Color).Fill(vg.Rectangle{Min: from, Max: to}.Path())
	}
}

func withColour(canvas *draw.Canvas, colour color.Color) *draw.Canvas {
	canvas.SetColor(colour)
	return canvas
}
