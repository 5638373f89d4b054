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

// A window holds the last round trip's rates, within these limits. As in the
// thesis, it slides for Plain and NN, which accept few windows, and tumbles for KDE.
const (
	longestWindow = time.Second
	mostInWindow  = 256
	// The least counts are for paths whose round trip holds only a few ACKs.
	leastTumbling, leastSliding = 32, 8
	// slides is how many times a window is read as it moves its own length. The
	// thesis reads it at every ACK, which takes a sort for each.
	slides = 16
	// leastRTT keeps a LAN's queueing gaps from being taken for idle time.
	leastRTT = 10 * time.Millisecond
)

// Estimator follows one flow. Its size is fixed, about 9 kB.
type Estimator struct {
	method Method
	model  *Model
	// observe, if set, takes the windows of both kinds in place of the method.
	observe func(from, to units.Time, w window, slid bool)

	meter    Meter
	opening  opening
	capacity units.Rate
	// The capacity is next reviewed when the count of acks reaches review.
	acks, review int

	last       units.Time
	follows    bool
	carried    units.Bytes
	carriedGap time.Duration
	// samples is a ring, of which written have been written.
	samples [mostInWindow]sample
	written int
	// The tumbling window holds the last count samples, since began. The sliding
	// one is next read when written reaches slideAt.
	began          units.Time
	count, slideAt int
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
// ACK ends a window that the method accepts. Behind the bottleneck, the
// arrivals of data serve as well as ACKs.
func (e *Estimator) Ack(at units.Time, n units.Bytes, rtt time.Duration) (available units.Rate, ok bool) {
	e.meter.Add(at, n)
	if e.acks++; e.acks >= max(e.review, leastTumbling) {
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
	e.samples[e.written%mostInWindow] = sample{float32(units.RateOf(n, gap)), float32(gap)}
	e.written++
	span := min(rtt, longestWindow)
	if e.observe != nil || e.method == KDE {
		available, ok = e.tumble(gap, span)
	}
	if e.observe != nil || e.method != KDE {
		available, ok = e.slide(span)
	}
	return available, ok
}

func (e *Estimator) tumble(gap, span time.Duration) (units.Rate, bool) {
	if e.count == 0 || e.last.Sub(e.began) > 2*longestWindow {
		e.began, e.count = e.last.Add(-gap), 0
	}
	if e.count++; e.count < leastTumbling || e.count < mostInWindow && e.last.Sub(e.began) < span {
		return 0, false
	}
	count := e.count
	e.count = 0
	return e.read(e.began, count, false)
}

// slide is equations 6.3 and 6.4.
func (e *Estimator) slide(span time.Duration) (units.Rate, bool) {
	if e.written < max(e.slideAt, leastSliding) {
		return 0, false
	}
	count, held := 0, time.Duration(0)
	for count < min(e.written, mostInWindow) && (count < leastSliding || held < span) {
		count++
		held += time.Duration(e.samples[(e.written-count)%mostInWindow].gap)
	}
	e.slideAt = e.written + count/slides
	return e.read(e.last.Add(-held), count, true)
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

// read estimates from the last count samples.
func (e *Estimator) read(from units.Time, count int, slid bool) (units.Rate, bool) {
	if e.capacity == 0 {
		return 0, false
	}
	var room [mostInWindow]sample
	w := window(room[:count])
	for i := range w {
		w[i] = e.samples[(e.written-count+i)%mostInWindow]
		w[i].rate /= float32(e.capacity)
	}
	slices.SortFunc(w, byRate)
	if e.observe != nil {
		e.observe(from, e.last, slices.Clone(w), slid)
		return 0, false
	}
	share, ok := e.model.estimate(e.method, w)
	if !ok {
		return 0, false
	}
	return e.capacity * units.Rate(min(max(share, 0), 1)), true
}
