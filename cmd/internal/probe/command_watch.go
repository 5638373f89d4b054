package probe

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
)

// maxSamples bounds the memory of a watch that runs for months. The oldest go.
const maxSamples = 100_000

// watchPath measures until its time is up. Once the path has answered, a failed
// measurement is a gap in the series, not the end of it.
func (p *prober) watchPath(ctx context.Context) error {
	p.Drains = true
	var series watchResult
	start := time.Now()
	ticker := time.NewTicker(p.interval)
	defer ticker.Stop()
	for {
		at := time.Now()
		result, err := p.measure(ctx)
		switch {
		case ctx.Err() != nil:
			return p.endWatch(series, context.Cause(ctx))
		case err != nil && (len(series.Samples) == 0 || errors.Is(err, errSave)):
			return p.endWatch(series, err)
		}
		p.App.Interval(series.add(at, at.Sub(start), result, err))
		if p.duration > 0 && max(time.Since(start), at.Sub(start)+p.interval) >= p.duration {
			return p.endWatch(series, nil)
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return p.endWatch(series, context.Cause(ctx))
		}
	}
}

func (p *prober) endWatch(series watchResult, err error) error {
	if len(series.Samples) == 0 {
		return err
	}
	if printErr := p.Print(series); printErr != nil {
		return printErr
	}
	return err
}

// watchSample is one measurement of a series, or its failure.
type watchSample struct {
	Time    time.Time `json:"time"`
	Elapsed float64   `json:"elapsed_seconds"`
	*probeResult
	Error string `json:"error,omitempty"`
}

func (s watchSample) Text(w io.Writer) {
	line := "failed: " + report.Clean(s.Error)
	if s.probeResult != nil {
		line = s.availableText()
		if s.Capacity != nil {
			line += ", capacity " + cli.RateText(*s.Capacity, s.CapacityAtLeast)
		}
		if s.NarrowHop != nil {
			line += fmt.Sprintf(" at hop %d", *s.NarrowHop)
		}
	}
	fmt.Fprintf(w, "%s  %s\n", s.Time.Format(time.TimeOnly), line)
}

// watchResult is the last good measurement, and then all of them.
type watchResult struct {
	probeResult
	Samples []watchSample `json:"samples"`
}

func (r *watchResult) add(at time.Time, elapsed time.Duration, result probeResult, err error) watchSample {
	sample := watchSample{Time: at.Truncate(time.Millisecond), Elapsed: elapsed.Seconds()}
	if err != nil {
		sample.Error = err.Error()
	} else {
		r.probeResult = result
		result.plots = nil // which holds the trains
		sample.probeResult = &result
	}
	r.Samples = append(r.Samples[max(len(r.Samples)+1-maxSamples, 0):], sample)
	return sample
}

func (r watchResult) summary() string {
	var rates []units.Rate
	bounds, doubtful := 0, 0
	for _, sample := range r.Samples {
		if sample.probeResult == nil {
			continue
		}
		if rates = append(rates, sample.Available); sample.AtLeast {
			bounds++
		}
		if !sample.Reliable {
			doubtful++
		}
	}
	if len(rates) == 0 {
		return fmt.Sprintf("The last %d measurements %s all failed.", len(r.Samples), r.direction())
	}
	slices.Sort(rates)
	text := fmt.Sprintf("%d measurements %s: median %s wire available, from %s to %s",
		len(rates), r.direction(), rates[len(rates)/2], rates[0], rates[len(rates)-1])
	if bounds > 0 {
		text += fmt.Sprintf("; %d are only lower bounds", bounds)
	}
	if doubtful > 0 {
		text += fmt.Sprintf("; %d are not reliable", doubtful)
	}
	if failed := len(r.Samples) - len(rates); failed > 0 {
		text += fmt.Sprintf("; %d more failed", failed)
	}
	return text + "."
}

func (r watchResult) Text(w io.Writer) {
	fmt.Fprintln(w, r.summary())
	for _, note := range r.Notes {
		fmt.Fprintln(w, note)
	}
}

func (r watchResult) Page() report.Page {
	series := []report.Series{{Name: "Available"}, {Name: "Low", Kind: report.Reference}, {Name: "High", Kind: report.Reference}}
	for _, sample := range r.Samples {
		values := [...]float64{math.NaN(), math.NaN(), math.NaN()}
		if sample.probeResult != nil {
			values[0], values[1] = float64(sample.Available), float64(sample.Low)
			if sample.High != nil {
				values[2] = float64(*sample.High)
			}
		}
		for i, value := range values {
			series[i].Add(sample.Elapsed, value)
		}
	}
	page := r.probeResult.Page()
	page.Lead = r.summary() + " The figures below are the last measurement's."
	page.Plots = slices.Insert(page.Plots, 0, report.Plot{
		Title: "Available bandwidth over time", Series: series,
		X: report.Axis{Label: "Time", Unit: "s"}, Y: report.Axis{Label: "Wire rate", Unit: "b/s"},
	})
	return page
}
