package passive

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// softwareGap is about the least time that a host's own stamps resolve, and
// so the least over which sabes.Meter takes a rate.
const softwareGap = 25 * time.Microsecond

// The rates of close pairs are counted in 64 bins to the octave, from 2^28 b/s.
const (
	binShift    = 23 - 6 // a float32's fraction, less the bits that name a bin
	slowestPair = (127 + 28) << 6
	pairBins    = 11 << 6
)

// spacing describes the gaps between a view's deliveries.
type spacing struct {
	// bytes counts what all pairs delivered; close, those under softwareGap
	// apart; and merged, those that came many packets at once.
	bytes, close, merged units.Bytes
	// nanos means that the stamps are finer than a microsecond.
	nanos bool
	rates [pairBins]uint16
	// counted is the number of pairs until a bin of rates was full.
	counted int
	full    bool
}

func (s *spacing) add(bytes units.Bytes, gap time.Duration, packet units.Bytes) {
	if s.bytes += bytes; !s.full {
		s.counted++
	}
	if gap >= softwareGap {
		if bytes > 4*packet {
			s.merged += bytes
		}
		return
	}
	s.close, s.nanos = s.close+bytes, s.nanos || gap%time.Microsecond != 0
	bin := int(math.Float32bits(float32(bytes)*8e9/float32(gap))>>binShift) - slowestPair
	if bin = min(bin, pairBins-1); bin >= 0 && !s.full {
		s.rates[bin]++
		s.full = s.rates[bin] == math.MaxUint16
	}
}

// ceiling returns the rate at which many close pairs came and almost none
// faster, or zero. A link leaves such a mark on exact stamps, however fast it
// is. A host's delays in stamping leave a smear.
func (s *spacing) ceiling(packet units.Bytes) units.Rate {
	const width, leastPairs, leastShare, strays = 3, 20, 0.04, 0.02
	faster := 0.0
	for top := pairBins - 2; top >= width; top-- {
		faster += float64(s.rates[top+1])
		var count, sum float64
		for bin := top; bin > top-width; bin-- {
			count += float64(s.rates[bin])
			sum += float64(s.rates[bin]) * float64(math.Float32frombits(uint32(bin+slowestPair)<<binShift|1<<(binShift-1)))
		}
		if count < max(leastPairs, leastShare*float64(s.counted)) || s.rates[top] == 0 {
			continue
		}
		if rate := units.Rate(sum / count); faster <= strays*count && (s.nanos || rate.TimeFor(packet) >= 10*time.Microsecond) {
			return rate
		}
		break
	}
	return 0
}

// bunched reports whether the stamps hide the spacing of much of the flow.
func (s *spacing) bunched() bool {
	return 10*s.close > 3*s.bytes || 10*(s.close+s.merged) > 6*s.bytes
}
