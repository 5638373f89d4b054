package edge

// SABES reads the link's capacity, and what is free of it, from the spacing of a
// flow's segments. A flow that we hold back shows less and less of either, so
// the estimates cannot be all: a lasting queue proves that the link carries no
// more than it does now, and a full lane without one earns a little more.

import (
	"time"

	"github.com/byteclock/byteclock/estimator/sabes"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// watchers is how many streams of a lane are measured at once.
	watchers     = 4
	followPeriod = 200 * time.Millisecond
	// Growth doubles for as long as no queue appears.
	leastGrowth, mostGrowth = 0.005, 0.25
)

// watcher runs SABES on one stream.
type watcher struct {
	stream    *stream
	estimator sabes.Estimator
	available units.Rate
}

func (w *watcher) observe(now units.Time, wire units.Bytes) {
	if wire == 0 {
		w.estimator.Break()
	} else if available, ok := w.estimator.Ack(now, wire, w.stream.flow.smoothedRTT()); ok {
		w.available = available
	}
}

func (w *watcher) release() {
	if w != nil {
		w.stream.watcher, w.stream = nil, nil
	}
}

// follower keeps a lane's capacity up to date.
type follower struct {
	watchers [watchers]watcher
	blank    *sabes.Estimator
	growth   units.Rate
	// since and bytes are the time and the lane's count at the last step.
	since units.Time
	bytes units.Bytes
}

func newFollower() *follower { return &follower{blank: sabes.New(sabes.KDE, nil), growth: leastGrowth} }

// watch gives a watcher to the busiest stream without one, taking it if need be
// from a stream that does much less.
func (f *follower) watch(streams []*stream) {
	var busiest *stream
	for _, s := range streams {
		if s.watcher == nil && (busiest == nil || s.usage > busiest.usage) {
			busiest = s
		}
	}
	for i := 0; i < watchers && busiest != nil; i++ {
		if w := &f.watchers[i]; w.stream == nil || w.stream.usage < busiest.usage/4 {
			if w.stream != nil {
				w.release()
			}
			w.stream, w.estimator, w.available, busiest.watcher = busiest, *f.blank, 0, w
			return
		}
	}
}

// estimates returns the widest path that any stream sees, which is nearest to
// the link that all share, and the most that any could add to its rate.
func (f *follower) estimates() (capacity, free units.Rate) {
	for i := range f.watchers {
		if w := &f.watchers[i]; w.stream != nil {
			capacity, free = max(capacity, w.estimator.Capacity()), max(free, w.available-w.stream.usage)
		}
	}
	return capacity, free
}

func (f *follower) step(l *lane, now units.Time) {
	f.watch(l.active)
	if l.capacity == 0 {
		if narrow, _ := f.estimates(); narrow > 0 {
			l.setCapacity(narrow)
		}
		f.since, f.bytes = now, l.bytes
		return
	}
	var hungry, queued int
	period := followPeriod
	for _, s := range l.active {
		if s.hungry {
			hungry, period = hungry+1, max(period, min(4*s.flow.smoothedRTT(), reviewPeriod))
			if s.flow.queued() {
				queued++
			}
		}
	}
	if now.Sub(f.since) < period && !l.review.draining {
		return
	}
	carried := units.RateOf(l.bytes-f.bytes, now.Sub(f.since))
	f.since, f.bytes = now, l.bytes
	if l.review.draining {
		return
	}
	switch {
	case hungry == 0:
	case queued == hungry:
		f.growth = leastGrowth
		l.setCapacity(max(min(carried, l.capacity), l.capacity*(1-mostGrowth)))
	case carried > l.capacity*fill*0.9:
		narrow, free := f.estimates()
		seen := min(narrow, carried+free)
		l.setCapacity(l.capacity + max(l.capacity*f.growth, (seen-l.capacity)/8))
		f.growth = min(2*f.growth, mostGrowth)
	}
}
