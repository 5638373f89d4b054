package transport

import (
	"math/bits"
	"time"

	"github.com/byteclock/byteclock/transport/congestion"
)

// The histogram has 2^stepBits buckets to each doubling, which is within 1%,
// and ends at 2^36 ns, about a minute.
const (
	stepBits   = 6
	maxRTTBits = 36
	maxRTT     = 1<<maxRTTBits - 1
)

// rttStats keeps the round-trip figures that are not in congestion.Path.
type rttStats struct {
	variation time.Duration
	samples   uint64
	// sampled is false while the path has only the figure that init was given.
	sampled   bool
	histogram [(maxRTTBits - stepBits + 1) << stepBits]uint32
}

func (s *rttStats) init(path *congestion.Path, rtt time.Duration) {
	path.LatestRTT, path.MinRTT, path.SmoothedRTT, s.variation = rtt, rtt, rtt, rtt/2
	s.sampled = false
}

// sample takes a round trip, of which the peer says that it held the ACK for held.
func (s *rttStats) sample(path *congestion.Path, rtt, held time.Duration) {
	if rtt <= 0 {
		return
	}
	rtt = min(rtt, maxRTT)
	if !s.sampled {
		s.init(path, rtt) // the first figure may include a retransmission
		s.sampled = true
	}
	s.variation += ((path.SmoothedRTT - rtt).Abs() - s.variation) / 4
	path.SmoothedRTT += (rtt - path.SmoothedRTT) / 8
	if held < rtt {
		rtt -= held
	}
	path.LatestRTT, path.MinRTT = rtt, min(path.MinRTT, rtt)

	shift := max(bits.Len64(uint64(rtt))-stepBits-1, 0)
	s.histogram[shift<<stepBits+int(rtt>>shift)]++
	s.samples++
}

// percentile95 returns the middle of its bucket, or zero without samples.
func (s *rttStats) percentile95() time.Duration {
	above := uint64(0)
	for bucket := len(s.histogram) - 1; bucket >= 0; bucket-- {
		if above += uint64(s.histogram[bucket]); above*20 > s.samples {
			shift := max(bucket>>stepBits-1, 0)
			return time.Duration(bucket-shift<<stepBits)<<shift + 1<<shift/2
		}
	}
	return 0
}
