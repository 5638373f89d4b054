// Package edge is a bump in the wire that shares a link among other programs' TCP
// connections, and keeps its queue short, by lowering their receive windows or,
// where they use ECN, by marking their segments. It touches only the two ports that
// it is given.
//
// Around the window control runs the loop of SERA (Ciaccia, 2020, chapter 9): a
// flow monitor, a classifier, a measured capacity, and a policy that turns
// those into a rate for each flow. No frame is dropped, and no data is delayed.
package edge

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/units"
)

// tickPeriod is how often the shares are worked out again.
const tickPeriod = 10 * time.Millisecond

// Edge is the controller. Its methods may be called while Run runs.
type Edge struct {
	// lock is taken once for a batch of frames.
	lock        sync.Mutex
	classes     []Class
	table       table
	idleTimeout time.Duration
	ecn         bool
	lanes       [2]lane
	lastTick    units.Time
	drops       atomic.Uint64
}

// New returns a controller that knows no flows.
func New(config Config) (*Edge, error) {
	if err := config.validate(); err != nil {
		return nil, err
	}
	e := &Edge{
		classes:     withDefault(config.Classes),
		table:       newTable(cmp.Or(config.MaxFlows, defaultMaxFlows)),
		idleTimeout: cmp.Or(config.IdleTimeout, defaultIdleTimeout),
		ecn:         config.ECN,
	}
	for d := range e.lanes {
		e.lanes[d] = newLane(config.Capacity[d], e.classes)
		if config.Follow {
			e.lanes[d].follower = newFollower()
		}
	}
	return e, nil
}

// SetCapacity takes a measurement of the link, up to the configured capacity.
// It ignores a rate under 1 kb/s.
func (e *Edge) SetCapacity(d Direction, capacity units.Rate) {
	e.lock.Lock()
	defer e.lock.Unlock()
	if capacity >= units.Kbps {
		e.lanes[d].setCapacity(capacity)
	}
}

// pass looks at a frame that goes in direction d, and may lower its window or mark it.
// It returns how long the frame should be held.
func (e *Edge) pass(frame []byte, d Direction, now units.Time) (hold time.Duration) {
	forward, back := &e.lanes[d], &e.lanes[d.reverse()]
	wire := units.Bytes(ether.WireSize(len(frame)))
	forward.frames, forward.bytes, forward.pending = forward.frames+1, forward.bytes+wire, forward.pending+wire

	var s segment
	if !s.parse(frame, d) || s.signed {
		return 0
	}
	f := e.track(&s, d, now)
	if f == nil {
		return 0
	}
	resent := !s.end().after(f.legs[d].sent)
	f.legs[d.reverse()].fromHost(&s, now)
	f.legs[d].toHost(&s, now)

	if data := &f.streams[d]; s.payload > 0 {
		forward.pending -= wire
		if data.carry(&s, now); !data.active {
			forward.activate(data)
		}
		// Without timestamps, a download's round trip cannot be timed.
		if e.ecn && (d == Up || s.stamped) && data.mark(&s, now) {
			forward.marked++
		}
		// Downloads have just crossed the link, so their own spacing shows it.
		if d == Down && data.watcher != nil {
			if resent {
				wire = 0
			}
			data.watcher.observe(now, wire)
		}
	}

	acked := &f.streams[d.reverse()]
	delivered, changed := acked.acknowledge(&s, now, back.capacity > 0)
	if changed {
		back.lowered++
	}
	if acked.payloadShare == 0 {
		return 0
	}
	wire = units.Bytes(float64(delivered) / acked.payloadShare)
	if d == Down && acked.watcher != nil {
		acked.watcher.observe(now, wire)
	}
	if s.payload > 0 || s.has(flagFIN) || !acked.active {
		return 0
	}
	return back.damper.delay(wire, now)
}

// track keeps the table up to date, and returns the segment's flow if it is
// one that may be controlled. Without the handshake the window's scale is unknown.
func (e *Edge) track(s *segment, d Direction, now units.Time) *flow {
	f := e.table.byKey[s.key]
	opens := s.flags&(flagSYN|flagACK|flagRST) == flagSYN
	if f == nil && opens {
		f = e.table.add(s.key)
	}
	if f == nil {
		return nil
	}
	f.lastSeen = now
	if capacity := e.lanes[d.reverse()].capacity; s.has(flagSYN) && capacity > 0 && s.window() > firstWindow(s, capacity) {
		s.setWindow(firstWindow(s, capacity))
	}
	switch {
	case opens && f.phase != unused && f.opener == d && f.firstSeq == s.seq:
		// A repeat. Timing from the first SYN errs towards a larger window.
	case opens:
		f.open(s, d, now)
		f.class = slices.IndexFunc(e.classes, func(c Class) bool { return c.matches(&f.key, s.dscp) })
	case s.has(flagRST):
		f.finished = [2]bool{true, true}
	case s.has(flagACK) && f.shake(s, d, now) && !s.has(flagSYN):
		f.finished[d] = f.finished[d] || s.has(flagFIN)
		return f
	}
	return nil
}

// tick runs the control loop if it is due, and returns when it next is.
func (e *Edge) tick(now units.Time) units.Time {
	if elapsed := now.Sub(e.lastTick); elapsed >= tickPeriod {
		e.lastTick = now
		for d := range e.lanes {
			l := &e.lanes[d]
			l.monitor(now, elapsed)
			l.review.step(l.active, now)
			if l.follower != nil {
				l.follower.step(l, now)
			}
			l.share()
			if l.damper.rate = 0; e.lanes[Up].busy() && e.lanes[Down].busy() {
				l.damper.rate = l.capacity
			}
		}
		e.table.sweep(now, elapsed, e.idleTimeout)
	}
	if len(e.lanes[Up].active)+len(e.lanes[Down].active) == 0 {
		return e.lastTick.Add(sweepPeriod / 4)
	}
	return e.lastTick.Add(tickPeriod)
}
