package report

import (
	"html/template"
	"io"
)

var pageTemplate = template.Must(template.New("page").Parse(`<!doctype html><meta charset="utf-8"><title>{{.Title}}</title><h1>{{.Title}}</h1><p>{{.Lead}}</p>`))

// WriteHTML writes the page as one file that needs no network.
func (p Page) WriteHTML(w io.Writer) error { return pageTemplate.Execute(w, p) }
