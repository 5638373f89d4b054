package gen

import (
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// lateAfter is how long after its time a packet counts as late.
	lateAfter = time.Millisecond
	// markEvery is the longest that a flow sends without a checkpoint.
	markEvery = lateAfter / 4
)

// progress is the state of a run at one of its packets.
type progress struct {
	// packets and wire count everything up to and including the packet.
	packets, wire uint64
	size          int
	due           units.Time
	// slipped is the delay that has been given up on. It is in due.
	slipped time.Duration
}

// checkpoint is a packet whose departure the port is asked to report.
type checkpoint struct {
	progress
	// stream and number say which packet it is. The last of a batch may lack them.
	stream *stream
	number uint64
}

// ledger learns when packets really left, from checkpoints: one every markEvery,
// the last of each batch, and every packet of a train. A checkpoint stands for
// the packets since the one before.
type ledger struct {
	made                progress
	first, last         progress
	firstLeft, lastLeft units.Time

	// pending outnumbers the packets that any port queues.
	pending  [1 << 14]checkpoint
	tags     uint64
	nextMark units.Time

	// behind counts the packets that left over lateAfter past their due time.
	// postponed counts packets that only seem punctual because the schedule skipped a stall:
	// all that are due before overdueUntil.
	behind, postponed uint64
	overdueUntil      units.Time
	slips             int
	worstDelay        time.Duration

	// lastSpoiled holds the latest spoiled train of each flow, counted from 1.
	lastSpoiled   [maxFlows]uint64
	spoiledTrains uint64
}

func (l *ledger) count(wire int, due units.Time) {
	l.made.packets++
	l.made.wire += uint64(wire)
	l.made.size, l.made.due = wire, due
}

// mark returns a tag for the packet last counted. That is the next of s, which may be nil.
func (l *ledger) mark(s *stream) uint64 {
	l.tags++
	point := &l.pending[l.tags%uint64(len(l.pending))]
	point.progress, point.stream = l.made, s
	if s != nil {
		point.number = s.packets
	}
	l.nextMark = l.made.due.Add(markEvery)
	return l.tags
}

func (l *ledger) slip(delay time.Duration, present units.Time) {
	l.slips++
	l.made.slipped += delay
	l.overdueUntil = max(l.overdueUntil, present.Add(delay-lateAfter))
	l.worstDelay = max(l.worstDelay, delay)
}

// record takes in a departure, and returns its checkpoint.
func (l *ledger) record(departure packet.Departure) *checkpoint {
	point := &l.pending[departure.Tag%uint64(len(l.pending))]
	delay := departure.At.Sub(point.due)
	l.worstDelay = max(l.worstDelay, delay)
	if packets := point.packets - l.last.packets; delay > lateAfter {
		l.behind += packets
	} else if point.due < l.overdueUntil && point.slipped > 0 {
		l.postponed += packets
	}
	if l.last, l.lastLeft = point.progress, departure.At; l.first.packets == 0 {
		l.first, l.firstLeft = l.last, l.lastLeft
	}
	if s := point.stream; departure.Spoiled && s != nil && s.isTrain {
		if train := point.number/uint64(len(s.steps)) + 1; train > l.lastSpoiled[s.id] {
			l.lastSpoiled[s.id] = train
			l.spoiledTrains++
		}
	}
	return point
}

func (l *ledger) settled() bool { return l.last.packets == l.made.packets }
