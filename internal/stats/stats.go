// Package stats holds the summaries of samples that several packages need. It
// does no I/O.
package stats

import "slices"

// Median returns the middle of values, which must not be empty, and leaves them as they are.
func Median(values []float64) float64 { return MedianInPlace(slices.Clone(values)) }

// MedianInPlace is Median without the allocation: it sorts values.
func MedianInPlace(values []float64) float64 {
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}
