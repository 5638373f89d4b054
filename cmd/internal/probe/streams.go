package probe

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// A stream lasts at least shortestStream, to average over bursts and interrupts.
	shortestStream = 4 * time.Millisecond
	// On a slow path it has streamProbes, unless they take more than longestStream.
	streamProbes  = 48
	longestStream = 40 * time.Millisecond
)

// stream is a plan whose first probes are the lead-in. That spends a shaper's
// saved tokens and starts a queue, so that the queue is busy from the stream's
// first probe to its last.
type stream struct {
	*plan
	rate   units.Rate
	leadIn int
}

// streamBytes returns the size of an ordinary short stream, without its lead-in.
func (s *session) streamBytes() units.Bytes {
	return max(s.guess.BytesIn(shortestStream), min(s.guess.BytesIn(longestStream), streamProbes*standardSize), 20*standardSize)
}

// nextRound plans some streams, and says how far apart they start.
func (r *responder) nextRound() (streams []stream, spacing time.Duration) {
	streams = []stream{r.stream(r.rounds == 0)}
	spacing = max(r.period(streams[0].plan), shortestStream)
	// The first rounds are short, since their guess may be far off.
	for len(streams) < min(1+4*r.rounds*r.rounds, r.perRound(spacing)) {
		streams = append(streams, r.stream(false))
	}
	r.rounds++
	return streams, spacing
}

// stream plans the next stream. Most run just above the guess; every third
// runs faster and shorter, to show the slope of the response.
func (r *responder) stream(opening bool) stream {
	capacity, bytes := max(r.fit.capacity, r.guess), r.streamBytes()
	excess := max(0.08*r.guess, 0.05*capacity)
	if r.fit.points >= 4 {
		// Bursty cross traffic needs a longer and faster stream, or its lulls empty the queue.
		swing := func() units.Rate { return capacity * units.Rate(math.Sqrt(r.fit.noise/r.guess.Nanos(bytes))) }
		if swing() > 2*excess {
			bytes *= 2
		}
		excess = max(excess, min(swing(), r.guess/4))
	}
	if r.streams++; opening {
		bytes /= 2
	} else if r.streams%3 == 0 {
		excess, bytes = excess+max(0.16*r.guess, 0.1*capacity), bytes*2/3
	}
	if r.MaxBytes != 0 {
		bytes = max(min(bytes, r.phase.maxBytes/10), 12*standardSize)
	}
	return r.streamOf(bytes, excess)
}

// streamOf plans a stream at excess above the guess.
func (r *responder) streamOf(bytes units.Bytes, excess units.Rate) stream {
	size, p := r.sizeFor(bytes), new(plan)
	count := min(int(bytes/size), maxRound/4)
	if r.tokens > 0 {
		// Between streams, a deep bucket has no time to fill.
		rush := min(r.outline.rate(), 20*max(r.fit.capacity, r.guess))
		refill := float64(bytes+r.guess.BytesIn(2*r.rtt+shortestStream)) / max(1-float64(r.guess/rush), 0.05)
		p.add(min(int(min(r.tokens*5/4, units.Bytes(refill))/size)+1, maxRound/2), size, rush, 0)
	}
	// A faster lead-in would queue at other links too, and their draining would hide the growth.
	p.add(count/5, size, r.guess+3*excess, 0)
	leadIn := len(p.probes)
	p.add(count, size, r.guess+excess, 0)
	return stream{p.inClumps(min(r.clump, count/16)), r.guess + excess, leadIn}
}
