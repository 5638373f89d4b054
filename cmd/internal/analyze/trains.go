package analyze

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/passive"
	"github.com/byteclock/byteclock/cmd/internal/probe"
	"github.com/byteclock/byteclock/cmd/internal/traincsv"
	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
)

func analyzeTrains(a *cli.App, in io.Reader, o analyzeOptions) (err error) {
	if slices.Contains(passive.Methods, o.method) && o.method != probe.Auto {
		return cli.Usagef("--method %s reads packet captures, and %s is not one", o.method, o.name)
	}
	options := probe.Options{Method: o.method, Despike: o.despike}
	if err := options.Validate(); err != nil {
		return cli.Usage(err)
	}
	if o.model != "" && o.method != probe.Auto && o.method != "learned" {
		return cli.Usagef("--model goes with --method auto or learned")
	}
	if options.Model, err = probe.LoadModel(o.model); err != nil {
		return err
	}
	result := trainsResult{Method: o.method, name: o.name}
	read := options.Reader()
	var ppdd estimator.PPDD
	var waiting []traincsv.Train
	for train, err := range traincsv.Read(in) {
		if errors.Is(err, io.ErrUnexpectedEOF) {
			return fmt.Errorf("%s: the compressed file is cut short", o.name)
		} else if err != nil {
			return fmt.Errorf("%s: %w", o.name, err)
		}
		ppdd.Add(train.Probes)
		result.sample.Consider(train.Probes)
		// Holding some trains back keeps the file's last group of neighbours from being short.
		if waiting = append(waiting, train); len(waiting) == estimator.MaxSeries*3/2 {
			result.add(waiting[:estimator.MaxSeries], read)
			waiting = slices.Delete(waiting, 0, estimator.MaxSeries)
		}
	}
	if len(waiting) > estimator.MaxSeries {
		result.add(waiting[:len(waiting)/2], read)
		waiting = waiting[len(waiting)/2:]
	}
	result.add(waiting, read)
	result.summarise()
	if o.capacity || result.Available == nil {
		result.addCapacity(&ppdd)
	}
	return a.Print(result)
}

type trainsResult struct {
	// Available is the median over the trains.
	Available       *units.Rate     `json:"available_bps"`
	Capacity        *units.Rate     `json:"capacity_bps"`
	CapacityAtLeast bool            `json:"capacity_at_least"`
	Method          string          `json:"method"`
	Packets         int             `json:"packets"`
	PacketsLost     int             `json:"packets_lost"`
	Notes           []string        `json:"notes"`
	Trains          []trainEstimate `json:"trains"`

	name string
	// rates holds the estimates, sorted.
	rates  []units.Rate
	sample probe.TrainSample
}

type trainEstimate struct {
	Train     int64       `json:"train"`
	Available *units.Rate `json:"available_bps"`
	// Range says where the estimate lies against the rates that the train tried.
	Range string `json:"range,omitempty"`
}

var rangeNames = map[estimator.Bound]string{estimator.Within: "within", estimator.AtLeast: "above", estimator.AtMost: "below"}

func (r *trainsResult) add(series []traincsv.Train, read func([][]estimator.Probe) []estimator.Estimate) {
	trains := make([][]estimator.Probe, len(series))
	for i, train := range series {
		trains[i] = train.Probes
		r.Packets += len(train.Probes)
		for _, p := range train.Probes {
			if p.Lost {
				r.PacketsLost++
			}
		}
	}
	for i, estimate := range read(trains) {
		entry := trainEstimate{Train: series[i].ID, Available: cli.OrNull(cli.WholeRate(estimate.Rate))}
		if entry.Available != nil {
			entry.Range, r.rates = rangeNames[estimate.Bound], append(r.rates, *entry.Available)
		}
		r.Trains = append(r.Trains, entry)
	}
}

func (r *trainsResult) summarise() {
	slices.Sort(r.rates)
	if len(r.rates) > 0 {
		r.Available = &r.rates[len(r.rates)/2]
	}
	if silent := len(r.Trains) - len(r.rates); silent > 0 {
		r.Notes = append(r.Notes, fmt.Sprintf("%d of %d trains give no available bandwidth, which takes four arrivals and gaps between the sends.", silent, len(r.Trains)))
	}
	above := 0
	for _, train := range r.Trains {
		if train.Range == rangeNames[estimator.AtLeast] {
			above++
		}
	}
	if 2*above > len(r.rates) {
		r.Notes = append(r.Notes, "Most trains were too slow to build a queue, so the path may have much more free than they show.")
	}
}

func (r *trainsResult) addCapacity(ppdd *estimator.PPDD) {
	capacity, _, ok := ppdd.Capacity()
	r.Capacity, r.CapacityAtLeast = cli.OrNull(cli.WholeRate(capacity.Rate)), capacity.Bound == estimator.AtLeast
	if !ok {
		r.Notes = append(r.Notes, "Too few packet pairs arrived whole to show the capacity.")
	} else if r.CapacityAtLeast {
		r.Notes = append(r.Notes, "The capacity is a lower bound: these probes were not sent fast enough for the narrow link to space them.")
	}
}

func (r trainsResult) lines() (lines []string) {
	if n := len(r.rates); n > 0 {
		lines = append(lines, fmt.Sprintf("Available bandwidth: %s wire, the median of %d trains; nine in ten lie between %s and %s.",
			*r.Available, n, r.rates[n/20], r.rates[n-1-n/20]))
	}
	if r.Capacity != nil {
		lines = append(lines, fmt.Sprintf("Capacity of the narrow link: %s wire.", cli.RateText(*r.Capacity, r.CapacityAtLeast)))
	}
	return append(lines, fmt.Sprintf("Read %d trains of %d probes in all, %d lost. Method %s.", len(r.Trains), r.Packets, r.PacketsLost, r.Method))
}

func (r trainsResult) Text(w io.Writer) {
	for _, line := range append(r.lines(), r.Notes...) {
		fmt.Fprintln(w, line)
	}
	if len(r.rates) > 1 {
		fmt.Fprintln(w, "--json lists each train's estimate, and --html plots them.")
	}
}

func (r trainsResult) Page() report.Page {
	page := report.Page{
		Title: "Trains in " + r.name, Lead: r.lines()[0], Notes: r.Notes,
		Settings: []report.Fact{{Name: "Method", Value: r.Method}, {Name: "Probes lost", Value: fmt.Sprintf("%d of %d", r.PacketsLost, r.Packets)}},
	}
	if r.Available != nil {
		page.Figures = append(page.Figures, report.Fact{Name: "Median available (wire)", Value: r.Available.String()})
	}
	if r.Capacity != nil {
		page.Figures = append(page.Figures, report.Fact{Name: "Capacity (wire)", Value: cli.RateText(*r.Capacity, r.CapacityAtLeast)})
	}
	page.Figures = append(page.Figures, report.Fact{Name: "Trains", Value: strconv.Itoa(len(r.Trains))})
	each, spread := report.Series{Name: "Estimate", Kind: report.Scatter}, report.Series{Name: "Trains", Kind: report.Histogram}
	for _, train := range r.Trains {
		if train.Available != nil {
			each.Add(float64(train.Train), float64(*train.Available))
			spread.X = append(spread.X, float64(*train.Available))
		}
	}
	rate := report.Axis{Label: "Available bandwidth (wire)", Unit: "b/s"}
	page.Plots = append([]report.Plot{
		{Title: "Available bandwidth by train", X: report.Axis{Label: "Train"}, Y: rate, Series: []report.Series{each}},
		{Title: "Spread of the estimates", X: rate, Y: report.Axis{Label: "Trains"}, Series: []report.Series{spread}},
	}, r.sample.Plots()...)
	return page
}
