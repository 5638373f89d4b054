package report

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
)

//go:embed page.html
var pageHTML string

// WriteHTML writes the page as one file that needs no network and runs no script.
func (p Page) WriteHTML(w io.Writer) error {
	var charts []*chart
	for _, plot := range p.Plots {
		if c := newChart(plot); c != nil {
			if err := c.draw(); err != nil {
				return fmt.Errorf("plot %q: %w", plot.Title, err)
			}
			charts = append(charts, c)
		}
	}
	layout, err := template.New("page").Funcs(template.FuncMap{"clean": Clean}).Parse(pageHTML)
	if err != nil {
		return err
	}
	return layout.Execute(w, struct {
		Page
		Charts []*chart
	}{p, charts})
}
