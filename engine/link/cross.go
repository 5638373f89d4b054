package link

// Cross traffic follows the testbed of Yin's dissertation (2017): nine hosts,
// each of which sends bursts at its own link's rate and pauses between them.
// The burst sizes give that testbed's spread per millisecond at 2.5 Gb/s.

import (
	"fmt"
	"math"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// Pattern is how bursty cross traffic is.
type Pattern string

// Patterns, from the steadiest. The empty pattern is None.
const (
	None   Pattern = "none"
	CBR    Pattern = "cbr"
	Smooth Pattern = "smooth"
	Bursty Pattern = "bursty"
)

// Cross is traffic that does not react to loss or delay.
type Cross struct {
	Pattern Pattern
	// Rate is the long-run mean.
	Rate units.Rate
	// Size is that of each packet; zero means a full packet at MTU 1500.
	Size units.Bytes
	// Burst is the mean burst; zero means the pattern's own.
	Burst units.Bytes
}

const (
	crossHosts = 9
	// hostShare is a host's link rate over the mean of all: 1 Gb/s to 2.5.
	hostShare   = 0.4
	paretoShape = 1.9
)

var meanBursts = map[Pattern]units.Bytes{CBR: 1900, Smooth: 11 * units.KB, Bursty: 45 * units.KB}

func (c Cross) silent() bool { return c.Pattern == "" || c.Pattern == None }

func (c Cross) validate() error {
	switch {
	case c.silent():
		return nil
	case meanBursts[c.Pattern] == 0:
		return fmt.Errorf("unknown cross traffic %q; use none, cbr, smooth or bursty", c.Pattern)
	case c.Rate != 0 && !isRate(c.Rate):
		return fmt.Errorf("cross traffic rate %v is not between 1 kb/s and 10 Tb/s", c.Rate)
	case c.Size != 0 && (c.Size < packet.MinWire || c.Size > packet.MaxMTU+packet.WireOverhead):
		return fmt.Errorf("cross traffic packet size %d is not between %d and %d",
			c.Size, packet.MinWire, packet.MaxMTU+packet.WireOverhead)
	case c.Burst < 0:
		return fmt.Errorf("cross traffic burst %v is negative", c.Burst)
	}
	return nil
}

// crossSource yields the packets of all hosts in order of time. A copy yields
// the same packets again.
type crossSource struct {
	next   float64 // when the next packet comes
	size   float64
	first  int // the host that sends it
	at     [crossHosts]float64
	left   [crossHosts]int
	random random

	pattern           Pattern
	gap, pause, burst float64 // burst is in packets
}

func newCrossSource(c Cross, r random) crossSource {
	if c.silent() || c.Rate == 0 {
		return crossSource{next: math.Inf(1)}
	}
	s := crossSource{pattern: c.Pattern, random: r, size: float64(c.Size), burst: float64(c.Burst)}
	if c.Size == 0 {
		s.size = 1500 + packet.WireOverhead
	}
	if c.Burst == 0 {
		s.burst = float64(meanBursts[c.Pattern])
	}
	s.burst = max(s.burst/s.size, 1)
	s.gap = s.size / perNano(c.Rate*hostShare)
	s.pause = s.burst * s.gap * (crossHosts*hostShare - 1)
	for host := range s.at {
		// Begin some hosts in mid-burst, so that the rate is right from the start.
		s.beginBurst(host)
		if s.random.chance(1 / (crossHosts * hostShare)) {
			s.at[host] = s.gap * s.random.uniform()
		}
	}
	s.findFirst()
	return s
}

// pop moves past the next packet.
func (s *crossSource) pop() {
	host := s.first
	s.at[host] += s.gap
	if s.left[host]--; s.left[host] == 0 {
		s.beginBurst(host)
	}
	s.findFirst()
}

func (s *crossSource) beginBurst(host int) {
	for s.left[host] == 0 {
		packets := s.burst
		switch s.pattern {
		case Smooth:
			packets = s.random.exponential(s.burst)
		case Bursty:
			packets = s.random.pareto(s.burst, paretoShape)
		case None, CBR:
		}
		// Rounding at random keeps the mean.
		s.left[host] = int(packets + 1 - s.random.uniform())
		s.at[host] += s.random.exponential(s.pause)
	}
}

func (s *crossSource) findFirst() {
	first, next := 0, s.at[0]
	for host, at := range &s.at {
		if at < next {
			first, next = host, at
		}
	}
	s.first, s.next = first, next
}

// skip moves past every packet before t and returns their bytes.
func (s *crossSource) skip(t float64) (bytes float64) {
	for ; s.next < t; s.pop() {
		bytes += s.size
	}
	return bytes
}
