package passive

import (
	"cmp"
	"container/list"
	"net/netip"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/dissect"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	maxConnections = 20_000
	// How long a connection is kept with no packet: when open, when closed, and
	// when memory is short.
	openLinger    = 15 * time.Minute
	closedLinger  = 2 * time.Second
	crowdedLinger = 5 * time.Second
	// leastReverse is the payload that earns a connection's lesser direction a flow of its own.
	leastReverse = 100 * units.KB
)

// endpoints holds the two ends in a fixed order.
type endpoints [2]netip.AddrPort

// key finds a connection. One whose directions take different routes has two.
type key struct {
	ends  endpoints
	route dissect.Route
}

type connection struct {
	ends endpoints
	// routes holds the route of the first packet, and then any other that the opposite direction took.
	routes  [2]dissect.Route
	streams [2]stream
	last    units.Time
	closed  bool
	place   *list.Element
}

// table follows connections, and keeps the largest of the flows that have ended.
type table struct {
	options     *Options
	result      *Result
	connections map[key]*connection
	// oneWay holds the latest tagged or tunnelled connections of which only one direction has been seen.
	oneWay map[endpoints][]*connection
	// via describes the route of the packet in hand.
	via func() string
	// open and closed run from the longest silent.
	open, closed list.List
	memory       int
	// spare is the last connection retired, for reuse.
	spare *connection
	// bar is the size that a flow must exceed to be kept.
	bar     units.Bytes
	evicted int
}

func newTable(options *Options, result *Result) *table {
	return &table{options: options, result: result, connections: map[key]*connection{}, oneWay: map[endpoints][]*connection{}, bar: -1}
}

func (t *table) add(s *segment, point uint64) {
	ends, side := endpoints{s.from, s.to}, 0
	if s.from.Compare(s.to) > 0 {
		ends, side = endpoints{s.to, s.from}, 1
	}
	c := t.connections[key{ends, s.route}]
	if c == nil {
		c = t.join(ends, s, side)
	}
	if c != nil && c.replacedBy(s, side) {
		t.retire(c)
		c = nil
	}
	if c == nil {
		c = t.admit(key{ends, s.route}, s.at)
	}
	with, against := &c.streams[side], &c.streams[1-side]
	if with.repeats(s, point) {
		return
	}
	if with.packets == 0 && s.route != (dissect.Route{}) {
		with.via = t.via()
	}
	if s.has(flagSYN) {
		with.sizes.announce(s)
		against.sizes.announce(s)
	}
	with.carry(s, t.options)
	against.acknowledge(s, t.options)

	c.last = s.at
	switch {
	case c.closed:
		t.closed.MoveToBack(c.place)
	case s.has(flagRST) || with.finished && against.finished:
		t.open.Remove(c.place)
		c.closed, c.place = true, t.closed.PushBack(c)
	default:
		t.open.MoveToBack(c.place)
	}
}

// replacedBy reports whether s opens a new connection on the same ports.
func (c *connection) replacedBy(s *segment, side int) bool {
	f := &c.streams[side]
	return s.has(flagSYN) && (f.packets > 0 || f.bytes > 0) && (!f.opened || f.initial != s.seq)
}

func (t *table) admit(k key, now units.Time) *connection {
	linger := openLinger
	if t.memory > flowMemory/2 {
		linger = crowdedLinger
	}
	t.expire(&t.closed, now.Add(-closedLinger))
	t.expire(&t.open, now.Add(-linger))
	if t.open.Len()+t.closed.Len() == maxConnections {
		if t.closed.Len() == 0 {
			t.evicted++
		}
		t.retire(cmp.Or(t.closed.Front(), t.open.Front()).Value.(*connection))
	}
	c := t.spare
	if t.spare = nil; c == nil {
		c = new(connection)
	}
	*c = connection{ends: k.ends, routes: [2]dissect.Route{k.route, k.route}, last: now}
	for side := range c.streams {
		f := &c.streams[side]
		f.from, f.to, f.memory.used = k.ends[side], k.ends[1-side], &t.memory
	}
	c.place, t.connections[k] = t.open.PushBack(c), c
	t.awaitReverse(c)
	return c
}

func (t *table) expire(queue *list.List, before units.Time) {
	for queue.Len() > 0 && queue.Front().Value.(*connection).last <= before {
		t.retire(queue.Front().Value.(*connection))
	}
}

func (t *table) retire(c *connection) {
	for _, route := range c.routes {
		delete(t.connections, key{c.ends, route})
	}
	t.stopAwaiting(c)
	if c.closed {
		t.closed.Remove(c.place)
	} else {
		t.open.Remove(c.place)
	}
	major, minor := &c.streams[0], &c.streams[1]
	if cmp.Or(cmp.Compare(minor.bytes, major.bytes), cmp.Compare(minor.packets, major.packets)) > 0 {
		major, minor = minor, major
	}
	t.keep(major, minor)
	if minor.bytes >= leastReverse {
		t.keep(minor, major)
	}
	major.memory.release()
	minor.memory.release()
	t.spare = c
}

func (t *table) keep(f, reverse *stream) {
	t.result.FlowCount++
	if f.bytes <= t.bar {
		return
	}
	if reverse.rtt.samples > 0 {
		f.rtt.addBack(reverse.rtt.least)
	}
	t.result.Flows = append(t.result.Flows, f.conclude(t.options.Method, t.result.start))
	if len(t.result.Flows) > t.options.Flows+t.options.Flows/4 {
		t.rank()
	}
}

// rank puts the largest flows first, and drops those beyond the limit.
func (t *table) rank() {
	flows := t.result.Flows
	slices.SortStableFunc(flows, func(a, b Flow) int { return cmp.Compare(b.Bytes, a.Bytes) })
	if limit := t.options.Flows; len(flows) > limit {
		t.bar, t.result.Flows = flows[limit-1].Bytes, slices.Delete(flows, limit, len(flows))
	}
}

func (t *table) finish() {
	t.expire(&t.closed, units.Never)
	t.expire(&t.open, units.Never)
	t.rank()
}
