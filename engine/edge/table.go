package edge

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// sweepPeriod is how long expiry takes to visit every entry.
const sweepPeriod = time.Second

// table holds a bounded number of flows. Its memory is taken at the start, and
// touched only as entries are first used.
type table struct {
	byKey  map[flowKey]*flow
	flows  []flow
	free   []*flow
	cursor int
	// refused counts the handshakes that found no room.
	refused uint64
}

func newTable(size int) table {
	return table{byKey: make(map[flowKey]*flow, size), flows: make([]flow, 0, size), free: make([]*flow, 0, size)}
}

// add returns a blank flow, or nil if the table is full.
func (t *table) add(key flowKey) *flow {
	var f *flow
	switch {
	case len(t.free) > 0:
		f, t.free = t.free[len(t.free)-1], t.free[:len(t.free)-1]
	case len(t.flows) < cap(t.flows):
		t.flows = t.flows[:len(t.flows)+1]
		f = &t.flows[len(t.flows)-1]
	default:
		t.refused++
		return nil
	}
	*f = flow{key: key}
	t.byKey[key] = f
	return f
}

// sweep expires part of the table, so that no one call holds up traffic.
func (t *table) sweep(now units.Time, elapsed, idleTimeout time.Duration) {
	for range min(len(t.flows), 1+int(float64(len(t.flows))*float64(elapsed)/float64(sweepPeriod))) {
		t.cursor = (t.cursor + 1) % len(t.flows)
		if f := &t.flows[t.cursor]; f.phase != unused && f.expired(now, idleTimeout) {
			delete(t.byKey, f.key)
			f.phase = unused
			t.free = append(t.free, f)
		}
	}
}
