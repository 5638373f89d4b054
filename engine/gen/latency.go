package gen

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// Latency sums up one-way times, in microseconds.
type Latency struct {
	Min  float64 `json:"min"`
	P50  float64 `json:"p50"`
	P99  float64 `json:"p99"`
	P999 float64 `json:"p999"`
	Max  float64 `json:"max"`
}

// latencies collects one-way times.
type latencies struct {
	least time.Duration
	// sum is in nanoseconds modulo 2^64, which serves for an interval's mean.
	sum, samples uint64
	histogram
}

func newLatencies() latencies {
	return latencies{least: math.MaxInt64, histogram: histogram{extraBits: fineBits}}
}

func (l *latencies) add(d time.Duration) {
	l.least, l.sum, l.samples = min(l.least, d), l.sum+uint64(d), l.samples+1
	l.histogram.add(uint64(d))
}

func (l *latencies) merge(other *latencies) {
	l.least, l.samples = min(l.least, other.least), l.samples+other.samples
	l.histogram.merge(&other.histogram)
}

// describe fills in d's latency, unless there are no samples.
func (l *latencies) describe(d *Delivery) {
	if l.samples == 0 {
		return
	}
	least, most := float64(l.least), float64(l.largest)
	at := func(share float64) float64 { return max(l.quantile(share, l.samples), least/1000) }
	d.Latency = &Latency{Min: least / 1000, P50: at(0.5), P99: at(0.99), P999: at(0.999), Max: most / 1000}
	for middle, count := range l.buckets() {
		d.MeanLatency += min(max(middle, least), most) / 1000 * float64(count) / float64(l.samples)
	}
	// The bins are even on a logarithmic scale, from the least to the most, and no
	// narrower than the buckets.
	const mostBins, narrowest = 40, 1.0 / (1 << (coarseBits + fineBits - 1))
	low := max(least, 1)
	span := math.Log((most + 1) / low)
	width := max(span/mostBins, narrowest)
	d.Histogram, d.Timed = make([]Bin, min(max(int(math.Ceil(span/width)), 1), mostBins)), l.samples
	for i := range d.Histogram {
		d.Histogram[i].Below = math.Ceil(low*math.Exp(float64(i+1)*width)) / 1000
	}
	for middle, count := range l.buckets() {
		d.Histogram[min(int(math.Log(max(middle, low)/low)/width), len(d.Histogram)-1)].Count += count
	}
}

// Slice is the fate of the frames that left in one part of a run.
type Slice struct {
	// Start is in seconds from the first departure.
	Start float64
	// Of the frames Sent, some were Received, and nearly all of those Timed.
	Sent, Received, Timed uint64
	// Least, Mean and Most are those latencies, in microseconds.
	Least, Mean, Most float64
}

// mostSlices bounds a timeline. A longer run has longer slices.
const mostSlices = 2048

// timeline sorts frames by when they left.
type timeline struct {
	start  units.Time
	length time.Duration
	slices []slice
}

type slice struct {
	sent, received, timed uint64
	least, most           time.Duration
	sum                   float64
}

func newTimeline(length time.Duration) timeline {
	return timeline{length: length, slices: make([]slice, 0, mostSlices)}
}

func (t *timeline) at(left units.Time) *slice {
	since := max(left.Sub(t.start), 0)
	last := len(t.slices) - 1
	if begins := time.Duration(last) * t.length; last >= 0 && since >= begins && since < begins+t.length {
		return &t.slices[last]
	}
	for since/t.length >= mostSlices {
		t.coarsen()
	}
	for len(t.slices) <= int(since/t.length) {
		t.slices = append(t.slices, slice{least: math.MaxInt64})
	}
	return &t.slices[since/t.length]
}

func (t *timeline) coarsen() {
	for i, s := range t.slices {
		if into := &t.slices[i/2]; i%2 == 0 {
			*into = s
		} else {
			*into = slice{into.sent + s.sent, into.received + s.received, into.timed + s.timed, min(into.least, s.least), max(into.most, s.most), into.sum + s.sum}
		}
	}
	t.slices, t.length = t.slices[:(len(t.slices)+1)/2], 2*t.length
}

func (t *timeline) depart(left units.Time) {
	if len(t.slices) == 0 {
		t.start = left
	}
	t.at(left).sent++
}

func (s *slice) time(latency time.Duration) {
	s.timed, s.least, s.most, s.sum = s.timed+1, min(s.least, latency), max(s.most, latency), s.sum+float64(latency)
}

func (t *timeline) result() []Slice {
	all := make([]Slice, len(t.slices))
	for i, s := range t.slices {
		all[i] = Slice{Start: (time.Duration(i) * t.length).Seconds(), Sent: s.sent, Received: s.received, Timed: s.timed}
		if s.timed > 0 {
			all[i].Least, all[i].Mean, all[i].Most = micros(s.least), s.sum/1000/float64(s.timed), micros(s.most)
		}
	}
	return all
}
