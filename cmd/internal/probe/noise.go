package probe

// Noise is delay that the probes do not cause: jitter, the slots of Wi-Fi and
// cable, other traffic's queues, the receiver's stalls. A stream shows the rate
// only if it lasts many times as long, so the noise is measured first.

import (
	"math"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/stats"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// Listening is a stream of about 1 Mb/s, too thin to queue.
	listenFor    = 24 * time.Millisecond
	listenProbes = 32
	listenSize   = 100
	// A short stream must last streamPerNoise times the noise.
	streamPerNoise = 10
	// No host is short of CPU for packets that come further apart than easyGap.
	easyGap = 65 * time.Microsecond
	// mostNoise bounds what a clock's step or one long stall can pass for.
	mostNoise = 15 * time.Millisecond
	// leastSkew is four times what NTP may slew a clock by. Less does no harm.
	leastSkew = 0.002
)

func (s *session) listening() *plan {
	length := max(min(listenFor, s.timeLeft()/8), time.Microsecond)
	return new(plan).add(listenProbes, listenSize, units.RateOf(listenProbes*listenSize, length), 0)
}

// delays returns the one-way delays of the stamped probes, plus the clocks' offset.
func delays(t train) (nanos []float64) {
	for _, p := range t {
		if !p.Lost {
			nanos = append(nanos, float64(p.Arrived-p.Sent))
		}
	}
	return nanos
}

// spreadOf sorts some delays and returns their spread, without the quarter that waited longest.
func spreadOf(nanos []float64) time.Duration {
	if slices.Sort(nanos); len(nanos) < 4 {
		return 0
	}
	return time.Duration(nanos[len(nanos)*3/4] - nanos[0])
}

// hearUnderLoad finds out whether the path falters, which listening is too light to show. It
// takes most of some streams, so that one stall or burst does not count.
func (s *session) hearUnderLoad(streams []train) {
	if len(streams) < fewestStreams/2 || s.guess.TimeFor(streams[0][0].Size) > easyGap {
		return
	}
	jumps := make([]float64, len(streams))
	for i, t := range streams {
		jumps[i] = largestJump(t)
	}
	if jump := time.Duration(stats.Median(jumps)); s.drownsStreams(jump) && jump > 4*s.noise {
		s.noise, s.falters = min(jump, mostNoise), true
	}
}

// largestJump returns the most by which delay rose from one probe to the next,
// in nanoseconds. A probe that was overtaken counts as having come in its turn.
func largestJump(t train) (jump float64) {
	next := units.Never
	for i := len(t) - 1; i > 0; i-- {
		if t[i].Lost {
			continue
		}
		if next = min(next, t[i].Arrived); !t[i-1].Lost {
			jump = max(jump, float64(next-t[i-1].Arrived-(t[i].Sent-t[i-1].Sent)))
		}
	}
	return jump
}

// isNoisy reports whether the usual streams are too short for the noise.
func (s *session) isNoisy() bool { return s.drownsStreams(s.noise) }

func (s *session) drownsStreams(noise time.Duration) bool {
	return streamPerNoise*noise > max(s.guess, units.Kbps).TimeFor(s.streamBytes())
}

// floor is the least delay at the start of a round, when our own queue has gone.
type floor struct{ at, delay float64 }

func (s *session) noteFloor(t train) {
	if first := delays(t[:min(len(t), listenProbes/4)]); len(first) > 0 {
		s.floors = append(s.floors, floor{float64(t[0].Sent), slices.Min(first)})
		s.skew = s.findSkew()
	}
}

// findSkew returns how much faster the receiver's clock runs than the sender's,
// while a time daemon slews one of them. It shows as a floor that moves alike
// from round to round; a step or a new route moves it once.
func (s *session) findSkew() float64 {
	var slopes, lengths []float64
	for i := 1; i < len(s.floors); i++ {
		length := max(s.floors[i].at-s.floors[i-1].at, 1)
		slopes, lengths = append(slopes, (s.floors[i].delay-s.floors[i-1].delay)/length), append(lengths, length)
	}
	if len(slopes) < 2 {
		return 0
	}
	skew, alike := stats.Median(slopes), 0
	for _, slope := range slopes {
		if math.Abs(slope-skew) < math.Abs(skew)/4 {
			alike++
		}
	}
	// Linux slews by a tenth at most.
	if math.Abs(skew) < leastSkew || math.Abs(skew) > 0.12 || 4*alike < 3*len(slopes) || math.Abs(skew)*stats.Median(lengths) < float64(s.noise) {
		return 0
	}
	return skew
}
