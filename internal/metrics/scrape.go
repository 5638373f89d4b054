package metrics

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"
)

// Scrape takes the samples of one request. Names get the prefix "byteclock_",
// and labels are given as name, value, name, value.
type Scrape struct {
	samples chan<- prometheus.Metric
}

// Counter reports a value that only grows. Its name should end in "_total".
func (s *Scrape) Counter(name, help string, value float64, labels ...string) {
	s.add(prometheus.CounterValue, name, help, value, labels)
}

// Gauge reports a value that goes up and down.
func (s *Scrape) Gauge(name, help string, value float64, labels ...string) {
	s.add(prometheus.GaugeValue, name, help, value, labels)
}

func (s *Scrape) add(kind prometheus.ValueType, name, help string, value float64, labels []string) {
	var names, values []string
	for ; len(labels) >= 2; labels = labels[2:] {
		names, values = append(names, labels[0]), append(values, strings.ToValidUTF8(labels[1], "\uFFFD"))
	}
	description := prometheus.NewDesc("byteclock_"+name, help, names, nil)
	sample, err := prometheus.NewConstMetric(description, kind, value, values...)
	if err != nil {
		sample = prometheus.NewInvalidMetric(description, err)
	}
	s.samples <- sample
}

type collector func(*Scrape)

// Describe sends nothing, which tells the registry that the samples vary.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(samples chan<- prometheus.Metric) { c(&Scrape{samples}) }
