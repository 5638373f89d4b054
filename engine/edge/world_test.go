package edge

import (
	"container/heap"
	"net/netip"
	"testing"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	ms     = time.Millisecond
	second = time.Second
	// testRate keeps a simulated second to a few thousand frames.
	testRate = 40 * units.Mbps
)

// world is a LAN, an edge and a link with a deep buffer, in virtual time. It
// fails the test if the edge ever raises a window or pulls back its right edge.
type world struct {
	t      *testing.T
	edge   *Edge
	paths  [2]*link.Path
	now    units.Time
	events events
	count  int
	conns  []*conn
	// queued and frames are those of the link's data segments in the last measure.
	queued time.Duration
	frames int
}

type event struct {
	at    units.Time
	order int
	do    func()
}

type events []event

func (e events) Len() int      { return len(e) }
func (e events) Swap(i, j int) { e[i], e[j] = e[j], e[i] }
func (e *events) Push(x any)   { *e = append(*e, x.(event)) }
func (e events) Less(i, j int) bool {
	return e[i].at < e[j].at || e[i].at == e[j].at && e[i].order < e[j].order
}

func (e *events) Pop() any {
	last := (*e)[len(*e)-1]
	*e = (*e)[:len(*e)-1]
	return last
}

func newWorld(t *testing.T, config Config, steps ...link.Step) *world {
	t.Helper()
	w := &world{t: t, edge: mustNew(t, config)}
	for d := range w.paths {
		var err error
		if w.paths[d], err = link.NewPath(link.Config{Hops: []link.Hop{{Rate: testRate, Buffer: 100 * units.MB, Steps: steps}}}); err != nil {
			t.Fatal(err)
		}
	}
	w.every(tickPeriod, func() { w.edge.tick(w.now) })
	return w
}

func mustNew(t testing.TB, config Config) *Edge {
	t.Helper()
	if config.MaxFlows == 0 {
		config.MaxFlows = 64
	}
	e, err := New(config)
	if err != nil {
		t.Fatal(err)
	}
	return e
}

func both(rate units.Rate) [2]units.Rate { return [2]units.Rate{rate, rate} }

func (w *world) after(d time.Duration, do func()) {
	w.count++
	heap.Push(&w.events, event{w.now.Add(d), w.count, do})
}

func (w *world) every(d time.Duration, do func()) {
	w.after(d, func() {
		do()
		w.every(d, do)
	})
}

// measure lets things settle, and then counts rates and queue delay for a while.
func (w *world) measure(settle, span time.Duration) (load units.Rate, queue time.Duration) {
	w.run(settle)
	w.queued, w.frames = 0, 0
	for _, c := range w.conns {
		c.bytes = 0
	}
	w.run(span)
	for _, c := range w.conns {
		c.share = float64(units.RateOf(c.bytes, span) / testRate)
		load += units.RateOf(c.bytes, span)
	}
	return load, w.queued / time.Duration(max(w.frames, 1))
}

func (w *world) run(d time.Duration) {
	end := w.now.Add(d)
	for w.events[0].at <= end {
		next := heap.Pop(&w.events).(event)
		w.now = next.at
		next.do()
	}
	w.now = end
}

// carry takes a frame from one host to the other, with the edge at the LAN's end.
func (w *world) carry(frame []byte, d Direction, delay time.Duration, arrive func()) {
	cross := func(then func()) {
		outcome := w.paths[d].Traverse(w.now, link.Frame{Size: units.Bytes(ether.WireSize(len(frame)))})
		if len(frame) > 1000 {
			w.queued, w.frames = w.queued+outcome.Queued, w.frames+1
		}
		w.after(outcome.At.Sub(w.now), then)
	}
	if d == Up {
		w.after(50*time.Microsecond, func() {
			w.after(w.edge.pass(frame, d, w.now), func() { cross(func() { w.after(delay, arrive) }) })
		})
		return
	}
	w.after(delay, func() {
		cross(func() { w.after(w.edge.pass(frame, d, w.now)+50*time.Microsecond, arrive) })
	})
}

// conn is a TCP connection whose sender never leaves slow start, so that only
// the receive window holds it. Its receiver acknowledges every second segment.
type conn struct {
	way  Direction
	rtt  time.Duration
	port uint16
	// rate, unless zero, is how fast the application writes; receiveWindow, what the receiver offers.
	rate          units.Rate
	receiveWindow int
	scale         int
	unstamped     bool
	ipv6          bool
	vlans         []uint16
	stopped       bool
	// ecn labels the data as capable of it. Unless it is deaf, the sender then
	// answers a mark as CUBIC does, and climbs back by a segment each round trip.
	ecn, deaf bool

	world                       *world
	ends                        [2]netip.AddrPort
	echo                        [2]serial
	next, acked, edge, received serial
	cwnd, written, unanswered   int
	bytes                       units.Bytes
	share                       float64
	marks, answered             int
}

const segmentSize = 1448

func (w *world) connect(c conn) *conn {
	c.world, c.cwnd = w, 10*segmentSize
	lan, wan := netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("192.0.2.1")
	if c.ipv6 {
		lan, wan = netip.MustParseAddr("fd00::1"), netip.MustParseAddr("2001:db8::1")
	}
	c.ends = [2]netip.AddrPort{netip.AddrPortFrom(lan, uint16(40000+len(w.conns))), netip.AddrPortFrom(wan, max(c.port, 1))}
	if c.scale == 0 {
		c.scale = 7
	}
	if c.receiveWindow == 0 {
		c.receiveWindow = 4 << 20
	}
	const first = 1<<32 - 300_000 // The numbers soon wrap.
	c.next, c.acked, c.received = first, first, first
	w.conns = append(w.conns, &c)

	c.send(c.way, spec{flags: flagSYN, seq: first - 1, window: 64240, options: synOptions(9)}, func(*segment) {
		c.send(c.way.reverse(), spec{flags: flagSYN | flagACK, ack: first, window: min(c.receiveWindow, 64240), options: synOptions(c.scale)}, func(s *segment) {
			c.edge = s.ack.plus(s.window())
			c.send(c.way, spec{flags: flagACK, seq: first, ack: 1, window: 500}, func(*segment) {})
			w.every(2*ms, func() {
				c.written = min(c.written+int(c.rate.BytesIn(2*ms)), 1<<16)
				c.pump()
			})
		})
	})
	return &c
}

func (c *conn) send(d Direction, s spec, arrive func(*segment)) {
	w := c.world
	s.from, s.to, s.vlans = c.ends[d], c.ends[d.reverse()], c.vlans
	if !c.unstamped {
		s.options = be.AppendUint32(be.AppendUint32(append(s.options, optionTimestamps, 10), uint32(w.now/1e6)), uint32(c.echo[d]))
	}
	frame := s.build()
	w.carry(frame, d, c.rtt/2, func() {
		var got segment
		if !got.parse(frame, d) || got.window() > s.window || s.payload == 0 && checksumRest(frame) != 0xffff {
			w.t.Fatalf("window %d became %d, checksum rest %#x", s.window, got.window(), checksumRest(frame))
		}
		c.echo[d.reverse()] = got.stamp
		arrive(&got)
	})
}

func (c *conn) pump() {
	for !c.stopped && c.edge.minus(c.next) >= segmentSize && c.next.minus(c.acked) < c.cwnd && (c.rate == 0 || c.written >= segmentSize) {
		data := spec{flags: flagACK, seq: c.next, ack: 1, window: 500, payload: segmentSize}
		if c.ecn {
			data.ecn = 2
		}
		c.send(c.way, data, c.receive)
		c.next, c.written = c.next.plus(segmentSize), max(c.written-segmentSize, 0)
	}
}

func (c *conn) receive(s *segment) {
	c.received, c.bytes = s.end(), c.bytes+units.Bytes(s.wire)
	if s.ecn() == congested {
		if c.marks++; !c.ecn || !c.ipv6 && ether.Sum(s.ip, 0) != 0xffff {
			c.world.t.Fatalf("a mark on a flow without ECN, or a bad checksum: %x", s.ip)
		}
	}
	if c.unanswered++; c.unanswered == 2 {
		c.answer()
		return
	}
	upTo := c.received
	c.world.after(40*ms, func() {
		if c.received == upTo {
			c.answer()
		}
	})
}

func (c *conn) answer() {
	c.unanswered = 0
	scale, marks := max(c.scale, 0), c.marks
	c.send(c.way.reverse(), spec{flags: flagACK, seq: 1, ack: c.received, window: min(c.receiveWindow>>scale, 0xffff)}, func(s *segment) {
		edge := s.ack.plus(s.window() << scale)
		if c.acked.after(s.ack) {
			return // It was held, and a later one overtook it.
		}
		if c.edge.after(edge) {
			c.world.t.Fatalf("the right edge went back by %d bytes", c.edge.minus(edge))
		}
		switch delivered := s.ack.minus(c.acked); {
		case c.deaf || marks == 0:
			c.cwnd += delivered
		case marks > c.answered:
			c.cwnd, c.answered = max(min(c.cwnd, c.next.minus(c.acked))*7/10, 2*segmentSize), marks
		default:
			c.cwnd += delivered * segmentSize / c.cwnd
		}
		c.acked, c.edge = s.ack, edge
		c.pump()
	})
}
