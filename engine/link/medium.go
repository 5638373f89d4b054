package link

import (
	"cmp"
	"time"
)

// DefaultJitterHold is the JitterHold of a hop that names none.
const DefaultJitterHold = 5 * time.Millisecond

// medium is the state of what happens to packets after a hop's queue: loss, and
// delay that no sender causes. It keeps their order.
type medium struct {
	losing              bool
	rerouted            int // how many of Reroutes have happened
	detour              float64
	jitter, jitterUntil float64
	slotAt, lastArrival float64
}

// lost draws a packet's loss. Runs follow Gilbert's two-state model.
func (h *hop) lost() bool {
	p := h.Loss
	switch {
	case h.LossRun <= 1:
	case h.losing:
		p = 1 - 1/h.LossRun
	default:
		p = h.Loss / (1 - h.Loss) / h.LossRun // which makes Loss the long-run share
	}
	h.losing = h.random.chance(p)
	return h.losing
}

// travel returns when a packet that left the queue at t reaches the far end.
func (h *hop) travel(t float64) float64 {
	for ; h.rerouted < len(h.Reroutes) && float64(h.Reroutes[h.rerouted].At) <= t; h.rerouted++ {
		h.detour += float64(h.Reroutes[h.rerouted].By)
	}
	if h.Jitter > 0 && t >= h.jitterUntil {
		h.jitter = h.random.exponential(float64(h.Jitter))
		h.jitterUntil = t + h.random.exponential(float64(cmp.Or(h.JitterHold, DefaultJitterHold)))
	}
	t += float64(h.Delay) + h.detour + h.jitter
	if h.Slot > 0 {
		if t > h.slotAt {
			h.slotAt = t + 2*float64(h.Slot)*h.random.uniform()
		}
		t = h.slotAt
	}
	if h.Jitter > 0 || h.rerouted > 0 {
		t = max(t, h.lastArrival)
	}
	h.lastArrival = t
	return t
}
