// Package sabes estimates available bandwidth passively, from the spacing of a
// TCP flow's acknowledgements. It follows chapters 6 and 7 of Francesco
// Ciaccia's 2020 thesis: the SABES heuristic, and the two neural networks that
// refine it. Both networks see rates divided by the estimated capacity, so one
// model serves every link speed.
package sabes

import (
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// Method is how a window of rates becomes an estimate.
type Method string

const (
	// Plain gives the mean of a window that is wide and symmetric.
	Plain Method = "sabes"
	// NN is Plain, keeping only windows whose histogram a classifier accepts.
	NN Method = "sabes-nn"
	// KDE has a network read the estimate from every window's density.
	KDE Method = "sabes-kde"
)

// Windows tumble, one for each round trip, within these limits. The least
// count is for paths whose round trip holds only a few ACKs.
const (
	longestWindow = time.Second
	leastInWindow = 32
	mostInWindow  = 256
	// leastRTT keeps a LAN's queueing gaps from being taken for idle time.
	leastRTT = 10 * time.Millisecond
)

// Estimator follows one flow. Its size is fixed, about 9 kB.
type Estimator struct {
	method Method
	model  *Model
	// observe, if set, takes each window in place of the method.
	observe func(from, to units.Time, w window)

	meter    Meter
	opening  opening
	capacity units.Rate
	// The capacity is next reviewed when the count of acks reaches review.
	acks, review int

	last       units.Time
	follows    bool
	carried    units.Bytes
	carriedGap time.Duration
	began      units.Time
	count      int
	samples    [mostInWindow]sample
}

// New returns an estimator. A nil model means the built-in one.
func New(method Method, model *Model) *Estimator {
	if model == nil {
		model = builtIn()
	}
	return &Estimator{method: method, model: model}
}

// Ack takes an acknowledgement of n new wire bytes and the flow's smoothed
// round-trip time. It returns an estimate of the available wire rate when the
// ACK closes a window that the method accepts. Behind the bottleneck, the
// arrivals of data serve as well as ACKs.
func (e *Estimator) Ack(at units.Time, n units.Bytes, rtt time.Duration) (available units.Rate, ok bool) {
	e.meter.Add(at, n)
	if e.acks++; e.acks >= max(e.review, leastInWindow) {
		e.capacity, e.review = e.Capacity(), e.acks+min(e.acks/4, 4096)
	}
	rtt = max(rtt, leastRTT)
	gap, follows := at.Sub(e.last), e.follows
	e.last, e.follows = at, true
	if !follows || gap < 0 || gap > 2*rtt || n <= 0 {
		e.carried, e.carriedGap = 0, 0
		return 0, false
	}
	// ACKs that come faster than the link could send were stamped in one batch,
	// so they join the next.
	n, gap = n+e.carried, gap+e.carriedGap
	if gap < markGap || gap < rtt && e.capacity > 0 && units.RateOf(n, gap) > densityTop*e.capacity {
		e.carried, e.carriedGap = n, gap
		return 0, false
	}
	e.carried, e.carriedGap = 0, 0
	e.opening.add(n, gap)
	if e.count == 0 || at.Sub(e.began) > 2*longestWindow {
		e.began, e.count = at.Add(-gap), 0
	}
	e.samples[e.count] = sample{float32(units.RateOf(n, gap)), float32(gap)}
	e.count++
	if e.count < leastInWindow || e.count < mostInWindow && at.Sub(e.began) < min(rtt, longestWindow) {
		return 0, false
	}
	w := window(e.samples[:e.count])
	e.count = 0
	return e.close(w)
}

// Break says that the next ACK gives no rate, because a duplicate or
// out-of-order one came before it.
func (e *Estimator) Break() {
	e.follows = false
	e.meter.Break()
}

// Capacity returns the narrow link's wire rate, or zero while it is unknown.
// It comes from the flow's first ACKs until a Meter has found better.
func (e *Estimator) Capacity() units.Rate {
	if capacity := e.meter.Capacity(); capacity > 0 {
		return capacity
	}
	return e.opening.capacity()
}

// Meter returns the meter that the estimator feeds.
func (e *Estimator) Meter() *Meter { return &e.meter }

func (e *Estimator) close(w window) (units.Rate, bool) {
	if e.capacity == 0 {
		return 0, false
	}
	for i := range w {
		w[i].rate /= float32(e.capacity)
	}
	slices.SortFunc(w, byRate)
	if e.observe != nil {
		e.observe(e.began, e.last, w)
		return 0, false
	}
	share, ok := e.model.estimate(e.method, w)
	if !ok {
		return 0, false
	}
	return e.capacity * units.Rate(min(max(share, 0), 1)), true
}
