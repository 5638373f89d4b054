package estimator

import "github.com/byteclock/byteclock/internal/units"

// Gap is the step from one probe to the next. Smoothing makes its fields fractional.
type Gap struct {
	// Send and Receive are in nanoseconds.
	Send, Receive float64
	// Bytes is the wire size of the probe that opens the gap.
	Bytes float64
}

func (g Gap) plus(h Gap) Gap  { return Gap{g.Send + h.Send, g.Receive + h.Receive, g.Bytes + h.Bytes} }
func (g Gap) minus(h Gap) Gap { return Gap{g.Send - h.Send, g.Receive - h.Receive, g.Bytes - h.Bytes} }

func (g Gap) over(n int) Gap {
	share := 1 / float64(n)
	return Gap{g.Send * share, g.Receive * share, g.Bytes * share}
}

func (g Gap) sendRate() units.Rate    { return units.Rate(g.Bytes * 8e9 / g.Send) }
func (g Gap) receiveRate() units.Rate { return units.Rate(g.Bytes * 8e9 / g.Receive) }

func total(gaps []Gap) (sum Gap) {
	for _, gap := range gaps {
		sum = sum.plus(gap)
	}
	return sum
}

// AppendGaps appends a train's gaps to gaps. An interval with missing stamps
// is spread evenly over its probes (Yin, 2017, Algorithm 6). A train with fewer
// than four stamps has no gaps.
func AppendGaps(gaps []Gap, train []Probe) []Gap {
	train = trimLost(train)
	from, bytes := 0, units.Bytes(0)
	for to := 1; to < len(train); to++ {
		bytes += train[to-1].Size
		if train[to].Lost {
			continue
		}
		gap := Gap{
			Send:    float64(train[to].Sent - train[from].Sent),
			Receive: float64(train[to].Arrived - train[from].Arrived),
			Bytes:   float64(bytes),
		}.over(to - from)
		for ; from < to; from++ {
			gaps = append(gaps, gap)
		}
		bytes = 0
	}
	return gaps
}
