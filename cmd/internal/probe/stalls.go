package probe

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/stats"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// A sender that is hostStall late has been stopped, not just woken slowly.
	hostStall = 700 * time.Microsecond
	// A jump in delay is at least leastJump, and jumpFactor times the usual step.
	leastJump  = 400 * time.Microsecond
	jumpFactor = 4
	// shortestPiece is in probes.
	shortestPiece = 12
)

// calmPieces cuts a stream where its sender stalled: the queue drains then, and
// the rush afterwards is not the rate intended.
//
// A jump in delay may be a burst of cross traffic, which must count. But once
// this host is known to stall, it is more likely a frozen shaper or virtual
// switch beside it, and is cut out too.
func (r *responder) calmPieces(t train, rate units.Rate) (pieces []train) {
	gap := rate.Nanos(t[0].Size)
	stall := float64(r.clump)*gap + max(gap, min(float64(hostStall), 0.05*gap*float64(len(t))))
	sendGap := func(i int) float64 { return float64(t[i].Sent - t[i-1].Sent) }
	steps := make([]float64, len(t))
	for i := 1; i < len(t); i++ {
		if sendGap(i) > gap+max(gap, float64(hostStall)) {
			r.stalls++
		}
		if !t[i].Lost && !t[i-1].Lost {
			steps[i] = math.Abs(float64(t[i].Arrived-t[i-1].Arrived) - sendGap(i))
		}
	}
	jump := math.Inf(1)
	if r.stalls > 0 && typicalBatch(t) == 1 {
		jump = max(float64(leastJump), jumpFactor*stats.Median(steps))
	}
	for from, i := 0, 1; i <= len(t); i++ {
		if i < len(t) && sendGap(i) <= stall && steps[i] <= jump {
			continue
		}
		if i-from >= min(max(shortestPiece, len(t)/5), len(t)) {
			pieces = append(pieces, t[from:i])
		}
		for i+1 < len(t) && sendGap(i+1) < gap/2 {
			i++
		}
		from = i
	}
	return pieces
}
