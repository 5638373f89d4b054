package gen

import (
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// progress is the state of a run at one of its packets.
type progress struct {
	// packets and wire count everything up to and including the packet.
	packets, wire uint64
	size          int
	due, left     units.Time
}

// ledger learns when packets really left by having the port report on some of
// them: the first, the last of each batch, and every packet of a train.
type ledger struct {
	made        progress
	first, last progress

	// pending outnumbers the packets that any port queues.
	pending [1 << 15]checkpoint
	tags    uint64

	reported, behind uint64
	worstDelay       time.Duration
	// lastSpoiled holds the latest spoiled train of each flow.
	lastSpoiled   [maxFlows]uint64
	spoiledTrains uint64
}

type checkpoint struct {
	progress
	// train is zero for a packet outside trains. Modulo maxFlows it tells the flow.
	train uint64
}

func (l *ledger) count(wire int, due units.Time) {
	l.made.packets++
	l.made.wire += uint64(wire)
	l.made.size, l.made.due = wire, due
}

// mark returns a tag for the packet last counted.
func (l *ledger) mark(train uint64) uint64 {
	l.tags++
	l.pending[l.tags%uint64(len(l.pending))] = checkpoint{l.made, train}
	return l.tags
}

func (l *ledger) record(departure packet.Departure) {
	point := &l.pending[departure.Tag%uint64(len(l.pending))]
	l.last, l.last.left = point.progress, departure.At
	if l.reported++; l.reported == 1 {
		l.first = l.last
	}
	delay := departure.At.Sub(point.due)
	if l.worstDelay = max(l.worstDelay, delay); delay > time.Millisecond {
		l.behind++
	}
	if latest := &l.lastSpoiled[point.train%maxFlows]; departure.Spoiled && point.train > *latest {
		*latest = point.train
		l.spoiledTrains++
	}
}

func (l *ledger) settled() bool { return l.last.packets == l.made.packets }
