// What the window-based controllers share: slow start, one reduction for each
// round trip with a loss (RFC 5681), and a pace that spreads the window over
// the round trip.

package congestion

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// Windows are in packets.
const (
	initialWindow = 10
	leastWindow   = 2
)

// The pace runs ahead of the window by Linux's factors, so that it is the
// window that limits.
const (
	slowStartGain = 2
	avoidanceGain = 1.2
)

// law is what tells one window-based controller from another.
type law interface {
	// grow returns the window after one more packet is delivered.
	grow(window float64, now units.Time, path *Path) float64
	// shrink returns the window after a loss.
	shrink(window float64) float64
}

// delayLaw is a law that also watches the queue.
type delayLaw interface {
	// observe is given each packet's queue delay, and told when a round trip ends.
	observe(queue time.Duration)
	endRound(window float64, path *Path) float64
	// congested says whether a loss now is a sign of congestion.
	congested() bool
}

// In a group, window and threshold are the whole group's.
type windowed struct {
	member
	law     law
	watcher delayLaw // the same law, or nil
	hystart *hystart // or nil
	base    baseDelay

	window, threshold float64
	// These count packets: a loss before recovered has been answered already,
	// and the round ends when resolved reaches roundEnd.
	sent, resolved, recovered, roundEnd uint64
	// The most in flight during this round and the last.
	flight, lastFlight units.Bytes
}

func newWindowed(l law, h *hystart) *windowed {
	watcher, _ := l.(delayLaw)
	return &windowed{law: l, watcher: watcher, hystart: h, window: initialWindow, threshold: math.Inf(1)}
}

func (w *windowed) Window(path *Path) units.Bytes {
	return units.Bytes(max(w.window/float64(w.flows()), 1) * float64(path.PacketSize))
}

func (w *windowed) Sent(_ *Packet, path *Path) units.Rate {
	w.sent++
	w.flight = max(w.flight, path.InFlight)
	gain := units.Rate(avoidanceGain)
	if w.window < w.threshold/2 {
		gain = slowStartGain
	}
	return gain * units.RateOf(w.Window(path), max(path.SmoothedRTT, time.Microsecond))
}

func (w *windowed) Resolved(now units.Time, packets []Packet, path *Path) {
	if w.heard() && w.resolved >= w.recovered {
		w.shrink()
	}
	for i := range packets {
		p := &packets[i]
		w.resolved++
		if p.timed() {
			w.observe(w.base.queue(p.Sent, p.delay()), path)
		}
		switch {
		case w.resolved <= w.recovered:
		case !p.Lost:
			for range w.flows() {
				w.grow(now, path)
			}
		case w.watcher == nil || w.watcher.congested():
			w.shrink()
			w.tell()
		}
		if w.resolved >= w.roundEnd {
			w.endRound(path)
		}
	}
}

func (w *windowed) shrink() {
	w.window = max(w.law.shrink(w.window), leastWindow)
	w.threshold, w.recovered = w.window, w.sent
}

func (w *windowed) observe(queue time.Duration, path *Path) {
	if w.watcher != nil {
		w.watcher.observe(queue)
	}
	if w.hystart != nil && w.window < w.threshold && w.hystart.full(w.window, queue, path.MinRTT) {
		w.threshold = w.window
	}
}

// used reports whether the window is what limits the flow. One that is not
// proves nothing about the path, and must not grow (RFC 7661).
func (w *windowed) used(path *Path) bool { return 2*max(w.flight, w.lastFlight) >= w.Window(path) }

func (w *windowed) grow(now units.Time, path *Path) {
	switch {
	case !w.used(path):
	case w.window < w.threshold:
		w.window++
	default:
		w.window = w.law.grow(w.window, now, path)
	}
}

func (w *windowed) endRound(path *Path) {
	if w.watcher != nil {
		next := max(w.watcher.endRound(w.window, path), leastWindow)
		if next < w.window || next > w.window && w.used(path) && w.window >= w.threshold {
			w.window, w.threshold = next, next
		}
	}
	w.roundEnd, w.lastFlight, w.flight = w.sent+1, w.flight, 0
}

func (w *windowed) Stalled(units.Time, *Path) {
	if w.window > leastWindow {
		w.threshold = max(w.law.shrink(w.window), leastWindow)
	}
	w.window, w.recovered = leastWindow, w.sent
}
