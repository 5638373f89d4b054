package gen

import (
	"iter"
	"math/bits"
)

const (
	// Each power of two is cut into 2^coarseBits buckets, so a quantile is right to 1.6%.
	coarseBits = 5
	// With fineBits more, it is right to 0.1%.
	fineBits = 4
	// Values stop at 2^valueBits nanoseconds, which is 18 minutes.
	valueBits = 40
)

// histogram counts nanosecond values. It takes memory for a power of two when
// the first value falls in it.
type histogram struct {
	// extraBits is zero or fineBits.
	extraBits uint8
	largest   uint64
	rows      [valueBits - coarseBits + 1][]uint64
}

func (h *histogram) add(value uint64) {
	precision := (coarseBits + h.extraBits) & 63
	value = min(value, 1<<valueBits-1)
	row := bits.Len64(value >> precision)
	if h.rows[row] == nil {
		h.rows[row] = make([]uint64, 1<<precision)
	}
	h.rows[row][value>>max(row-1, 0)&(1<<precision-1)]++
	h.largest = max(h.largest, value)
}

// merge adds a histogram of the same precision.
func (h *histogram) merge(other *histogram) {
	for row, counts := range &other.rows {
		if h.rows[row] == nil && counts != nil {
			h.rows[row] = make([]uint64, len(counts))
		}
		for i, count := range counts {
			h.rows[row][i] += count
		}
	}
	h.largest = max(h.largest, other.largest)
}

// buckets gives the middle and the count of each bucket that is not empty, lowest first.
func (h *histogram) buckets() iter.Seq2[float64, uint64] {
	return func(yield func(float64, uint64) bool) {
		for row, counts := range &h.rows {
			width := uint64(1) << max(row-1, 0)
			for i, count := range counts {
				low := uint64(min(row, 1)*len(counts)+i) * width
				if count > 0 && !yield(float64(low)+float64(width-1)/2, count) {
					return
				}
			}
		}
	}
}

// quantile returns the microseconds within which a share of that many samples lie.
func (h *histogram) quantile(share float64, samples uint64) float64 {
	var seen uint64
	for middle, count := range h.buckets() {
		if seen += count; float64(seen) >= share*float64(samples) {
			return min(middle, float64(h.largest)) / 1000
		}
	}
	return float64(h.largest) / 1000
}

// Distribution sums up errors, in microseconds and without their sign.
type Distribution struct {
	Samples uint64  `json:"samples"`
	Median  float64 `json:"p50"`
	P90     float64 `json:"p90"`
	P99     float64 `json:"p99"`
	P999    float64 `json:"p999"`
	Max     float64 `json:"max"`
	// Bins has one entry for each power of two of nanoseconds that has samples.
	Bins []Bin `json:"bins"`
}

// Bin counts the samples that are below a bound and not in an earlier bin.
type Bin struct {
	Below float64 `json:"below"`
	Count uint64  `json:"count"`
}

// distribution returns nil if there are no samples.
func (h *histogram) distribution() *Distribution {
	var bins []Bin
	var n uint64
	for middle, count := range h.buckets() {
		if below := float64(uint64(1)<<bits.Len64(uint64(middle))) / 1000; len(bins) == 0 || bins[len(bins)-1].Below != below {
			bins = append(bins, Bin{Below: below})
		}
		bins[len(bins)-1].Count += count
		n += count
	}
	if n == 0 {
		return nil
	}
	return &Distribution{
		Samples: n, Bins: bins, Max: float64(h.largest) / 1000,
		Median: h.quantile(0.5, n), P90: h.quantile(0.9, n), P99: h.quantile(0.99, n), P999: h.quantile(0.999, n),
	}
}
