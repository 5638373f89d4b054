package passive

// A flow is reliable if its own packets show that its figures describe the
// path, and not the sender or the capturing host.

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// Why a flow's figures may be wrong.
const (
	doubtUntimed  = "nothing shows that it filled the link, so its own pauses may have been taken for other traffic; capture at the sender, or turn on TCP timestamps"
	doubtSeldom   = "too few of its packets met a queue, so its spacing may be the sender's own and more may be available; capture a bulk transfer, or use probe"
	doubtJitter   = "its delays came and went too fast to tell a queue from jitter, so more may be available; capture a bulk transfer, or use probe"
	doubtStanding = "the capture never shows the queue empty; capture the flow from its start"
	doubtMissing  = "the capture lacks over a tenth of its data, which looks like other traffic; give tcpdump a larger buffer with -B"
	doubtFew      = "it gave too few samples; capture a longer transfer"
	doubtBunched  = "its packets were stamped in bunches or too fast for software, so the capacity may be far off, most often too low; use hardware stamps, or probe --capacity"
	doubtMethod   = "this method's figure disagrees with the flow's other evidence; use --method auto"
)

const (
	// Pairs in the queue must cover these shares of a flow's bytes and its time.
	sureBytes, sureTime = 0.45, 0.3
	sureDeliveries      = 200
	// mostChurn lies between that of a queue that kernel TCP keeps, mostly under
	// 0.3, and that of jitter, from 0.4.
	mostChurn = 0.35
	// sureError is how far, as a share of capacity, a reliable figure may be from another reading.
	sureError = 0.07
)

// evidence is what a view showed of a flow, besides its figures.
type evidence struct {
	capacity reading
	total    slot
	active   time.Duration
	own      units.Rate
	// byGaps is what the probe gap model found available, whichever method was asked for.
	byGaps units.Rate
}

// doubt returns the strongest reason not to trust a flow's figures, or nothing.
func (f *stream) doubt(v *view, e *evidence, flow *Flow) string {
	witness := e.byGaps
	if !v.based {
		witness = e.own
	}
	switch {
	case flow.Method == Standing:
		return doubtStanding
	case !v.based && !f.linkPaced(v, e):
		return doubtUntimed
	case v.based && (e.total.busyBytes < sureBytes*e.total.bytes || float64(e.total.busyIn) < sureTime*float64(e.active)):
		return doubtSeldom
	case v == &f.arrivals && f.captured < f.bytes*9/10:
		return doubtMissing
	case v.deliveries < sureDeliveries:
		return doubtFew
	case v.based && v.persistence.churn() > mostChurn:
		return doubtJitter
	case !e.capacity.confirmed && (e.capacity.from != FromMode || v.spacing.bunched() || e.capacity.rate.TimeFor(v.last.packet) < softwareGap):
		return doubtBunched
	case math.Abs(float64((flow.Available-witness)/flow.Capacity)) > sureError:
		return doubtMethod
	}
	return ""
}

// linkPaced reports whether a flow with no sending times shows that a link set
// its pace. Idle time and other traffic leave the same gaps, so it must have left
// almost none. Since a program that writes one packet at a time does that too,
// it must also have lost packets or written many at once.
func (f *stream) linkPaced(v *view, e *evidence) bool {
	backlogged := f.resent > 0 || f.pushed > 0 && 3*f.pushed < 2*f.packets
	return e.own >= (1-sureError)*e.capacity.rate && !v.spacing.bunched() && backlogged
}
