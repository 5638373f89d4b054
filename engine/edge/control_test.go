package edge

import (
	"math"
	"testing"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/units"
)

// expect measures, and checks the queue and each connection's part of the link.
func (w *world) expect(settle, mostQueue time.Duration, shares ...float64) {
	w.t.Helper()
	_, queue := w.measure(settle, second)
	if queue > mostQueue {
		w.t.Errorf("at %v: mean queue delay %v, want at most %v", w.now.Sub(0), queue, mostQueue)
	}
	for i, want := range shares {
		if got := w.conns[i].share; math.Abs(got-want) > 0.01+0.06*want {
			w.t.Errorf("at %v: connection %d has %.3f of the link, want %.3f", w.now.Sub(0), i, got, want)
		}
	}
}

func eachWay(t *testing.T, test func(*testing.T, Direction)) {
	for _, way := range []Direction{Up, Down} {
		t.Run(way.String(), func(t *testing.T) {
			t.Parallel()
			test(t, way)
		})
	}
}

func TestWithoutACapacityTheQueueGrows(t *testing.T) {
	w := newWorld(t, Config{})
	w.connect(conn{rtt: 20 * ms})
	if _, queue := w.measure(300*ms, 200*ms); queue < 100*ms || w.edge.Stats().Lanes[Up].Lowered > 0 {
		t.Errorf("queue delay %v with no control; the other tests would prove nothing", queue)
	}
}

func TestEqualSharesWhateverTheFlow(t *testing.T) {
	eachWay(t, func(t *testing.T, way Direction) {
		w := newWorld(t, Config{Capacity: both(testRate)})
		w.connect(conn{way: way, rtt: 10 * ms, scale: -1})
		w.connect(conn{way: way, rtt: 30 * ms, ipv6: true, scale: 10})
		w.connect(conn{way: way, rtt: 100 * ms, vlans: []uint16{7, 8}})
		w.connect(conn{way: way, rtt: 20 * ms, unstamped: true})
		w.expect(2*second, 2500*time.Microsecond, 0.24, 0.24, 0.24, 0.24)
	})
}

func TestFlowsComeAndGo(t *testing.T) {
	eachWay(t, func(t *testing.T, way Direction) {
		w := newWorld(t, Config{Capacity: both(testRate)})
		first := w.connect(conn{way: way, rtt: 20 * ms})
		w.expect(300*ms, 2*ms, 0.97)
		w.connect(conn{way: way, rtt: 20 * ms})
		w.expect(300*ms, 2*ms, 0.485, 0.485)
		first.stopped = true
		w.expect(300*ms, 2*ms, 0, 0.97)
		first.stopped = false
		w.expect(300*ms, 2*ms, 0.485, 0.485)
	})
}

func TestSlowFlowsLendWhatTheyLeave(t *testing.T) {
	eachWay(t, func(t *testing.T, way Direction) {
		w := newWorld(t, Config{Capacity: both(testRate)})
		w.connect(conn{way: way, rtt: 20 * ms, rate: testRate / 10})
		w.connect(conn{way: way, rtt: 50 * ms, receiveWindow: 17 * segmentSize})
		w.connect(conn{way: way, rtt: 20 * ms})
		w.expect(second, 2*ms, 0.106, 0.1, 0.765)
	})
}

func TestClasses(t *testing.T) {
	eachWay(t, func(t *testing.T, way Direction) {
		w := newWorld(t, Config{Capacity: both(testRate), Classes: []Class{
			{Name: "large", Share: 0.7, MaxRate: testRate * 0.8, Ports: []PortRange{{1, 1}}},
			{Name: "small", Share: 0.3, Ports: []PortRange{{2, 2}}},
		}})
		large := w.connect(conn{way: way, rtt: 40 * ms, port: 1})
		w.expect(500*ms, 2*ms, 0.8)
		w.connect(conn{way: way, rtt: 20 * ms, port: 2})
		w.connect(conn{way: way, rtt: 20 * ms, port: 2})
		w.expect(500*ms, 2*ms, 0.68, 0.146, 0.146)
		large.stopped = true
		w.expect(500*ms, 2*ms, 0, 0.485, 0.485)
	})
}

func TestBothDirectionsAtOnce(t *testing.T) {
	// Each direction also carries the other's acknowledgements.
	for up, want := range map[units.Rate][]float64{testRate: {0.95, 0.95}, testRate / 2: {0.46, 0.96}} {
		w := newWorld(t, Config{Capacity: [2]units.Rate{Up: up, Down: testRate}})
		w.connect(conn{way: Up, rtt: 20 * ms})
		w.connect(conn{way: Down, rtt: 20 * ms})
		w.expect(second, ms, want...)
	}
}

func TestOtherTrafficIsMadeRoomFor(t *testing.T) {
	w := newWorld(t, Config{Capacity: both(testRate)})
	w.connect(conn{rtt: 20 * ms})
	w.every((testRate * 0.4).TimeFor(1524), func() { w.carry(make([]byte, 1500), Up, 0, func() {}) })
	w.expect(second, 2*ms, 0.575)
}

func TestAPathThatGrowsLongerKeepsItsShare(t *testing.T) {
	eachWay(t, func(t *testing.T, way Direction) {
		w := newWorld(t, Config{Capacity: both(testRate / 4)})
		c := w.connect(conn{way: way, rtt: 20 * ms})
		w.run(second)
		c.rtt = 80 * ms
		w.expect(2*reviewPeriod+second, 2*ms, 0.243)
	})
}

func TestTooHighACapacityDoesNotCreepIntoABloat(t *testing.T) {
	w := newWorld(t, Config{Capacity: both(testRate * 0.3)}, link.Step{Rate: testRate / 4})
	w.connect(conn{rtt: 50 * ms})
	w.expect(4*reviewPeriod-2*second, 20*ms, 0.25)
}

func TestFollowsTheCapacity(t *testing.T) {
	eachWay(t, func(t *testing.T, way Direction) {
		w := newWorld(t, Config{Follow: true}, link.Step{At: 3 * second, Rate: testRate / 2}, link.Step{At: 6 * second, Rate: testRate})
		w.connect(conn{way: way, rtt: 20 * ms})
		w.connect(conn{way: way, rtt: 40 * ms})
		for _, want := range []units.Rate{testRate, testRate / 2, testRate} {
			if load, queue := w.measure(2*second, second); load < 0.9*want || queue > 5*ms {
				t.Errorf("at %v: %v of %v with a queue of %v", w.now.Sub(0), load, want, queue)
			}
		}
	})
}

func TestAMeasuredCapacity(t *testing.T) {
	w := newWorld(t, Config{Capacity: [2]units.Rate{Down: testRate / 4}})
	w.connect(conn{rtt: 20 * ms})
	w.edge.SetCapacity(Up, testRate/2)
	w.expect(500*ms, 2*ms, 0.485)
	w.edge.SetCapacity(Up, testRate)
	w.edge.SetCapacity(Down, testRate)
	w.expect(500*ms, 2*ms, 0.96)
	if got := w.edge.Stats().Lanes[Down].Capacity; got != testRate/4 {
		t.Errorf("a measurement took the capacity to %v, past the configured one", got)
	}
}
