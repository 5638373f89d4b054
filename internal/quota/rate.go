package quota

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// Slot is the step by which the last second slides.
	Slot = 20 * time.Millisecond
	// slots cover any second that ends in the newest of them.
	slots = int64(time.Second/Slot) + 1
	// slotSlack lets paced senders, whose packets fall unevenly into slots, reach the limit.
	slotSlack = 1.25
)

// Rate holds senders to a limit over any second. It is a sliding window, not a
// token bucket: a probe's train must leave as one burst, and a bucket deep
// enough for that lets through its depth on top of the limit.
//
// The zero Rate has no limit, and so has a nil one. Times must be on one clock.
type Rate struct {
	parent *Rate
	limit  atomic.Uint64 // the bits of a float, so that having no limit takes no lock

	mu     sync.Mutex
	spent  [slots]units.Bytes
	total  units.Bytes
	newest int64 // the number of the latest slot seen
}

// Under returns a Rate whose senders are held to r as well.
func (r *Rate) Under() *Rate { return &Rate{parent: r} }

// Set changes the limit. Zero means none.
func (r *Rate) Set(limit units.Rate) { r.limit.Store(math.Float64bits(float64(limit))) }

func (r *Rate) own() units.Rate { return units.Rate(math.Float64frombits(r.limit.Load())) }

// Limited reports whether any limit applies.
func (r *Rate) Limited() bool { return r != nil && (r.own() > 0 || r.parent.Limited()) }

// Room returns the bytes that may leave now: as one burst, and as part of a
// steady flow, which must not use up a second's room in a moment.
func (r *Rate) Room(now units.Time) (burst, steady units.Bytes) {
	burst, steady = Unlimited, Unlimited
	for ; r != nil; r = r.parent {
		if limit := r.own(); limit > 0 {
			r.mu.Lock()
			inSlot := *r.slide(now)
			burst = min(burst, bytesIn(limit, time.Duration(slots)*Slot)-r.total)
			steady = min(steady, burst, bytesIn(limit*slotSlack, Slot)+1-inSlot)
			r.mu.Unlock()
		}
	}
	return burst, steady
}

// bytesIn does not overflow, however high a limit a peer names.
func bytesIn(limit units.Rate, d time.Duration) units.Bytes { return min(limit, 1e18).BytesIn(d) }

// Spend counts bytes that leave now, whether or not there was room.
func (r *Rate) Spend(now units.Time, n units.Bytes) {
	for ; r != nil; r = r.parent {
		if r.own() > 0 {
			r.mu.Lock()
			*r.slide(now) += n
			r.total += n
			r.mu.Unlock()
		}
	}
}

// slide forgets the slots that have left the window, and returns the newest.
func (r *Rate) slide(now units.Time) *units.Bytes {
	number := int64(now) / int64(Slot)
	for r.newest = max(r.newest, number-slots); r.newest < number; {
		r.newest++
		r.total -= r.spent[r.newest%slots]
		r.spent[r.newest%slots] = 0
	}
	return &r.spent[r.newest%slots]
}

// NextSlot returns the first instant after now at which room may have grown.
func NextSlot(now units.Time) units.Time { return (now/units.Time(Slot) + 1) * units.Time(Slot) }
