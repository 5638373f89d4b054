package report

import (
	"encoding/json"
	"html"
	"io"
	"math"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/byteclock/byteclock/internal/testbed"
)

const markup = `</text></svg><img src=x onerror="document.title='ran'"><b>&amp;`

func samplePage(name string) Page {
	random := rand.New(rand.NewPCG(1, 2))
	rate, truth, gaps, errs := Series{Name: name}, Series{Name: "available", Kind: Reference}, Series{Name: "raw", Kind: Scatter}, Series{Kind: Histogram}
	for i := range 20000 {
		free := 6e9 - 3e9*float64(i/5000%2)
		rate.Add(float64(i)/2000, free*(0.95+0.02*random.NormFloat64()))
		truth.Add(float64(i)/2000, free)
		errs.X = append(errs.X, 40e-9*random.NormFloat64())
	}
	for i := range 64 {
		gaps.Add(float64(i), 1e-6*math.Exp(2*random.NormFloat64()))
	}
	errs.X[7] = 3e-3
	return Page{
		Title: name, Lead: name, Notes: []string{name},
		Figures:  []Fact{{name, name}, {"Goodput", "4.3 Gb/s"}},
		Settings: []Fact{{name, name}},
		Tables:   []Table{{name, []string{name, "Loss"}, [][]string{{name, "0%"}}}},
		Plots: []Plot{
			{Title: name, Caption: name, X: Axis{Label: "Time", Unit: "s"}, Y: Axis{Label: "Wire rate", Unit: "b/s"}, Series: []Series{rate, truth}},
			{Title: "Gaps", X: Axis{Label: name}, Y: Axis{Label: "Gap", Unit: "s", Log: true}, Series: []Series{gaps}},
			{Title: "Error", X: Axis{Label: "Gap error", Unit: "s"}, Y: Axis{Label: "Packets"}, Series: []Series{errs}},
			{Title: "Hops", X: Axis{Label: "Hop"}, Y: Axis{Label: "Capacity", Unit: "b/s"}, Series: []Series{{Kind: Bar, Y: []float64{1e9, 1e8, 1e8}, Labels: []string{name, "2", "3"}}}},
			{Title: "Nothing", Series: []Series{{X: []float64{1}, Y: []float64{math.NaN()}}}},
		},
	}
}

func render(t *testing.T, page Page) string {
	t.Helper()
	var out strings.Builder
	if err := page.WriteHTML(&out); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func TestPageStatesUnitsAndStaysSmall(t *testing.T) {
	text := render(t, samplePage("rapid"))
	for _, want := range []string{"Wire rate (Gb/s)", "Time (s)", "Gap error (ns)", ">1µ<", " of 20000 samples", "to 3 ms."} {
		if !strings.Contains(text, want) {
			t.Errorf("the page lacks %q", want)
		}
	}
	if strings.Contains(text, "Nothing") || len(text) > 200_000 {
		t.Errorf("the page has an empty plot, or is large at %d bytes", len(text))
	}
}

func TestThinningKeepsSpikes(t *testing.T) {
	var series Series
	for i := range 100_000 {
		series.Add(float64(i), 1)
	}
	series.Y[54321] = 9
	c := newChart(Plot{Series: []Series{series}})
	if kept := len(c.layers[0].runs[0]); kept > maxPoints || c.y.high < 9 {
		t.Errorf("kept %d points, up to %v", kept, c.y.high)
	}
}

func TestAnyNumbersCanBeDrawn(t *testing.T) {
	number := rapid.OneOf(rapid.Float64(), rapid.SampledFrom([]float64{0, 1, -1, 1e9, math.NaN(), math.Inf(1)}))
	numbers := rapid.SliceOfN(number, 0, 4)
	rapid.Check(t, func(t *rapid.T) {
		plot := Plot{X: Axis{Unit: "s", Log: rapid.Bool().Draw(t, "logX")}, Y: Axis{Unit: "b/s", Log: rapid.Bool().Draw(t, "logY")}}
		for range 2 {
			kind := Kind(rapid.IntRange(0, int(Histogram)).Draw(t, "kind"))
			plot.Series = append(plot.Series, Series{Kind: kind, X: numbers.Draw(t, "x"), Y: numbers.Draw(t, "y")})
		}
		if c := newChart(plot); c != nil {
			if err := c.draw(); err != nil || strings.Contains(string(c.SVG), "NaN") || strings.Contains(string(c.SVG), "Inf") {
				t.Fatal(err, c.SVG)
			}
		}
	})
	if err := (Page{}).WriteHTML(io.Discard); err != nil {
		t.Fatal(err)
	}
}

// inspector looks at the page from outside, since the page itself allows no script.
const inspector = `<script>function inspect(frame) {
	const page = frame.contentDocument, all = query => [...page.querySelectorAll(query)];
	const inside = (a, b) => a.left >= b.left - 1 && a.right <= b.right + 1 && a.top >= b.top - 1 && a.bottom <= b.bottom + 1;
	document.body.textContent = "FOUND" + JSON.stringify({
		Title: page.title,
		Lead: page.querySelector(".lead").textContent,
		Foreign: all("script, img, b, link, iframe, [src], [href]").length,
		Widths: all("svg").map(svg => svg.getBoundingClientRect().width),
		Clipped: all("svg text").filter(text => !inside(text.getBoundingClientRect(), text.ownerSVGElement.getBoundingClientRect())).map(text => text.textContent),
		Overflow: page.documentElement.scrollWidth > frame.clientWidth,
	}) + "END";
}</script>`

func TestPageInChromium(t *testing.T) {
	browser := "chromium"
	for _, other := range []string{"chromium-browser", "google-chrome"} {
		if _, err := exec.LookPath(other); err == nil {
			browser = other
		}
	}
	dir := t.TempDir()
	harness := `<!doctype html><meta charset="utf-8">` + inspector +
		`<iframe width="900" onload="inspect(this)" srcdoc="` + html.EscapeString(render(t, samplePage(markup))) + `"></iframe>`
	// It is served, because a browser in a snap cannot read our temporary folder.
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, harness) }))
	defer server.Close()
	dom := testbed.Run(t, testbed.Tool(t, browser), "--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage",
		"--disable-background-networking", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
		"--user-data-dir="+dir, "--dump-dom", server.URL).Expect(0).Stdout
	var found struct {
		Title, Lead string
		Foreign     int
		Widths      []float64
		Clipped     []string
		Overflow    bool
	}
	match := regexp.MustCompile(`FOUND(\{.*\})END`).FindStringSubmatch(dom)
	if match == nil || json.Unmarshal([]byte(html.UnescapeString(match[1])), &found) != nil {
		t.Fatalf("the page was not inspected:\n%.2000s", dom)
	}
	if found.Lead != markup || !strings.HasPrefix(found.Title, markup) || found.Foreign != 0 {
		t.Errorf("a name did not stay text: %+v", found)
	}
	if len(found.Widths) != 4 || slices.Min(found.Widths) < 600 || len(found.Clipped) > 0 || found.Overflow {
		t.Errorf("the layout is broken: %+v", found)
	}
}
