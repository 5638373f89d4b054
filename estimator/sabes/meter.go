package sabes

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// Capacity from the modes of dispersion, after Dovrolis, Ramanathan and Moore,
// "Packet-Dispersion Techniques and a Capacity-Estimation Methodology" (2004).
// Packets that queue side by side leave the narrow link at its rate. Cross
// traffic between them makes slower modes, and late stamps a faster smear, so
// the capacity is the fastest mode that is sharp.

// spans are the lengths over which rates are taken. Short ones dodge cross
// traffic; long ones average out a noisy clock.
var spans = [...]struct {
	least time.Duration
	marks uint64
}{{markGap, 1}, {150 * time.Microsecond, 2}, {400 * time.Microsecond, 3}, {1200 * time.Microsecond, 6}}

const (
	// markGap is about the least time that software stamps resolve.
	markGap = 25 * time.Microsecond

	slowestRate = 100 * units.Kbps
	binWidth    = 0.025 // in the logarithm of rate
	rateBins    = 640   // up to 880 Gb/s
	// memory is how many rates a histogram holds before the old ones count half.
	memory = 1 << 15

	// A mode is the bins within modeReach of its centre. It must hold
	// leastInMode rates and leastShare of all.
	modeReach   = 2
	leastInMode = 12
	leastShare  = 0.04
)

// mark is a moment at which the flow's byte count can be trusted.
type mark struct {
	at    units.Time
	bytes units.Bytes
}

// Meter finds the capacity of a flow's narrow link from when its bytes arrived
// or were acknowledged. The zero value is ready, and it never allocates.
type Meter struct {
	latest  mark
	started bool
	// marks is a ring, of which count have been written since the last break.
	marks [64]mark
	count uint64
	// from is, for each span, the mark at which it last began.
	from  [len(spans)]uint64
	rates [len(spans)]histogram
}

// Add records that a further n wire bytes were through at the given time.
func (m *Meter) Add(at units.Time, n units.Bytes) {
	if at < m.latest.at {
		m.Break()
	}
	if m.started && m.endsClump(at.Sub(m.latest.at), n) {
		m.markLatest()
	}
	m.latest, m.started = mark{at, m.latest.bytes + n}, true
}

// Break says that the next bytes do not follow on from the last, as after a
// duplicate ACK.
func (m *Meter) Break() {
	m.started, m.count, m.from = false, 0, [len(spans)]uint64{}
}

func (m *Meter) mark(i uint64) *mark { return &m.marks[i%uint64(len(m.marks))] }

// endsClump reports whether the latest bytes stand clear of the next. A late
// timer or interrupt hands over several packets at once, and only the last of
// them is on time.
func (m *Meter) endsClump(gap time.Duration, next units.Bytes) bool {
	if m.count == 0 {
		return true
	}
	last := m.mark(m.count - 1)
	elapsed, bytes := m.latest.at.Sub(last.at), m.latest.bytes-last.bytes
	return elapsed >= markGap && (gap >= markGap || 4*float64(gap)*float64(bytes) >= float64(elapsed)*float64(next))
}

func (m *Meter) markLatest() {
	for i, span := range spans {
		reaches := func(from uint64) bool {
			return from+span.marks <= m.count && m.latest.at.Sub(m.mark(from).at) >= span.least
		}
		for reaches(m.from[i] + 1) {
			m.from[i]++
		}
		if reaches(m.from[i]) {
			start := m.mark(m.from[i])
			m.rates[i].add(units.RateOf(m.latest.bytes-start.bytes, m.latest.at.Sub(start.at)))
		}
	}
	*m.mark(m.count) = m.latest
	m.count++
}

// Capacity returns the narrow link's wire rate, or zero if no rate stands out.
// It takes some microseconds, so it is not for every packet.
func (m *Meter) Capacity() units.Rate {
	fastest := 0.0
	for i := range m.rates {
		// The same mode over a longer span is the more exact.
		if centre := m.rates[i].fastestMode(); centre > 0 && centre > fastest-modeReach {
			fastest = centre
		}
	}
	if fastest == 0 {
		return 0
	}
	return slowestRate * units.Rate(math.Exp(fastest*binWidth))
}

// histogram counts rates on a logarithmic scale.
type histogram struct {
	bins  [rateBins]uint16
	total int
}

func (h *histogram) add(rate units.Rate) {
	bin := math.Log(float64(rate/slowestRate))/binWidth + 0.5
	if !(bin >= 0 && bin < rateBins) {
		return
	}
	h.bins[int(bin)]++
	if h.total++; h.total == memory {
		h.total = 0
		for i := range h.bins {
			h.bins[i] /= 2
			h.total += int(h.bins[i])
		}
	}
}

// around returns the count within modeReach of a bin, and its centre of mass.
func (h *histogram) around(bin int) (count, centre float64) {
	for i := max(bin-modeReach, 0); i <= min(bin+modeReach, rateBins-1); i++ {
		count += float64(h.bins[i])
		centre += float64(h.bins[i]) * float64(i)
	}
	return count, centre / max(count, 1)
}

// fastestMode returns the place, in bins, of the fastest sharp mode, or zero.
func (h *histogram) fastestMode() float64 {
	const width = 2*modeReach + 1
	faster := 0.0
	for bin := rateBins - 1 - width; bin >= width; bin-- {
		faster += float64(h.bins[bin+width])
		count, centre := h.around(bin)
		if count < leastInMode || count < leastShare*float64(h.total) {
			continue
		}
		next, _ := h.around(bin - 1)
		below, _ := h.around(bin - width - 1)
		above, _ := h.around(bin + width + 1)
		if count >= next && count > 2*above && count > 1.25*below && 2*count > faster {
			return centre
		}
	}
	return 0
}
