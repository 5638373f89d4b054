package edge

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const reviewPeriod = 5 * time.Second

// review renews the base RTTs. An RTT that stays high is either our own queue or
// a longer path. Halving every window for a few round trips tells which, as
// BBR's ProbeRTT does: whatever delay is left is not ours.
type review struct {
	next     units.Time
	draining bool
}

func (r *review) step(streams []*stream, now units.Time) {
	if now < r.next {
		return
	}
	r.next = now.Add(reviewPeriod)
	if r.draining {
		r.finish(streams)
		return
	}
	var longest time.Duration
	for _, s := range streams {
		if (s.roundHeld || s.marker.on && s.hungry) && s.flow.stale() {
			longest = max(longest, s.flow.smoothedRTT())
		}
	}
	if r.draining = longest > 0; r.draining {
		r.next = now.Add(min(4*longest, reviewPeriod))
	}
	for _, s := range streams {
		s.draining = r.draining
		s.flow.legs[Up].lowest, s.flow.legs[Down].lowest = unmeasured, unmeasured
	}
}

func (r *review) finish(streams []*stream) {
	r.draining = false
	for _, s := range streams {
		if !s.draining {
			continue
		}
		s.draining = false
		for i := range s.flow.legs {
			// A sender with little to send is slow to answer, which does not make the path longer.
			if l := &s.flow.legs[i]; l.lowest != unmeasured && s.hungry {
				s.cycle += l.lowest - l.base
				l.base = l.lowest
			}
		}
	}
}

// stale reports whether the RTT has stayed above its base since the last review.
func (f *flow) stale() bool {
	var least time.Duration
	for i := range f.legs {
		if l := &f.legs[i]; l.lowest == unmeasured {
			least += l.base
		} else {
			least += l.lowest
		}
	}
	return least > f.tolerableRTT()
}
