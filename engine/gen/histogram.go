package gen

import "math/bits"

// Each power of two is cut into 2^subBits buckets, so a quantile is right to 1.6%.
const subBits = 5

// histogram counts nanosecond values in constant memory.
type histogram struct {
	counts  [(32 - subBits + 1) << subBits]uint64
	largest uint32
}

func (h *histogram) add(value uint32) {
	shift := bits.Len32(value >> (subBits + 1))
	h.counts[uint32(shift)<<subBits+value>>shift]++
	h.largest = max(h.largest, value)
}

// bucket returns the least value in a bucket, and how many values it holds.
func bucket(index int) (low, width float64) {
	shift := max(index>>subBits-1, 0)
	return float64(uint64(index-shift<<subBits) << shift), float64(uint64(1) << shift)
}

func (h *histogram) merge(other *histogram) {
	for i, count := range &other.counts {
		h.counts[i] += count
	}
	h.largest = max(h.largest, other.largest)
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
	d := &Distribution{Max: float64(h.largest) / 1000}
	for i, count := range &h.counts {
		if count == 0 {
			continue
		}
		low, _ := bucket(i)
		below := float64(uint64(1)<<bits.Len64(uint64(low))) / 1000
		if len(d.Bins) == 0 || d.Bins[len(d.Bins)-1].Below != below {
			d.Bins = append(d.Bins, Bin{Below: below})
		}
		d.Bins[len(d.Bins)-1].Count += count
		d.Samples += count
	}
	if d.Samples == 0 {
		return nil
	}
	quantile := func(share float64) float64 {
		index := 0
		for seen := h.counts[0]; float64(seen) < share*float64(d.Samples); seen += h.counts[index] {
			index++
		}
		low, width := bucket(index)
		return min((low+(width-1)/2)/1000, d.Max)
	}
	d.Median, d.P90, d.P99, d.P999 = quantile(0.5), quantile(0.9), quantile(0.99), quantile(0.999)
	return d
}
