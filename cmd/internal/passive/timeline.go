package passive

import (
	"time"
	"unsafe"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	firstStep = 100 * time.Millisecond
	maxSlots  = 512
)

// slot sums one interval of a view. Times are in nanoseconds.
type slot struct {
	bytes float32
	// Of the pairs that shared the queue: their bytes, and their gaps going in and coming out.
	busyBytes, busyIn, busyOut float32
	// Sums and counts of SABES's estimates, and of round-trip times.
	estimated, estimates, rtt, rtts float32
}

func (s *slot) add(t slot) {
	*s = slot{
		s.bytes + t.bytes, s.busyBytes + t.busyBytes, s.busyIn + t.busyIn, s.busyOut + t.busyOut,
		s.estimated + t.estimated, s.estimates + t.estimates, s.rtt + t.rtt, s.rtts + t.rtts,
	}
}

// timeline covers a flow of any length in bounded memory, by doubling its step.
type timeline struct {
	start units.Time
	step  time.Duration
	slots []slot
}

func (t *timeline) slot(at units.Time, memory *account) *slot {
	for {
		i := max(int(at.Sub(t.start)/t.step), 0)
		if i < len(t.slots) {
			return &t.slots[i]
		}
		more := max(len(t.slots), 8)
		if len(t.slots) == 0 || len(t.slots) < maxSlots && memory.take(more*int(unsafe.Sizeof(slot{}))) {
			t.slots = append(make([]slot, 0, len(t.slots)+more), t.slots...)[:len(t.slots)+more]
		} else {
			t.coarsen()
		}
	}
}

func (t *timeline) coarsen() {
	for i := 1; i < len(t.slots); i++ {
		t.slots[i/2].add(t.slots[i])
		t.slots[i] = slot{}
	}
	t.step *= 2
}

func (t *timeline) total() (sum slot) {
	for _, s := range t.slots {
		sum.add(s)
	}
	return sum
}
