package edge

import (
	"math"
	"testing"
)

// marking returns which connections marks control now, by their place in the world.
func (w *world) marking(way Direction) map[int]bool {
	on := map[int]bool{}
	for _, f := range w.edge.Stats().Lanes[way].Flows {
		for i, c := range w.conns {
			on[i] = on[i] || f.ECN && f.From == c.ends[way] && f.To == c.ends[way.reverse()]
		}
	}
	return on
}

func TestMarksHoldThoseThatAnswerAndWindowsTheRest(t *testing.T) {
	eachWay(t, func(t *testing.T, way Direction) {
		w := newWorld(t, Config{Capacity: both(testRate), ECN: true})
		w.connect(conn{way: way, rtt: 20 * ms, ecn: true})
		w.connect(conn{way: way, rtt: 40 * ms, ecn: true, ipv6: true})
		w.connect(conn{way: way, rtt: 20 * ms, ecn: true, deaf: true})
		w.connect(conn{way: way, rtt: 20 * ms})
		load, queue := w.measure(2*second, 2*second)
		if load < 0.92*testRate || queue > 3*ms {
			t.Errorf("%v with a queue of %v", load, queue)
		}
		for i, c := range w.conns {
			if math.Abs(c.share-0.244) > 0.03 || (c.marks > 0) != c.ecn || w.marking(way)[i] != (i < 2) {
				t.Errorf("connection %d has %.3f of the link after %d marks; marks control it: %v", i, c.share, c.marks, w.marking(way)[i])
			}
		}
	})
}

func TestAMarkedFlowAloneFillsTheLinkAndFollowsALongerPath(t *testing.T) {
	w := newWorld(t, Config{Capacity: both(testRate / 4), ECN: true})
	c := w.connect(conn{rtt: 20 * ms, ecn: true})
	for range 2 {
		if load, queue := w.measure(2*reviewPeriod+2*second, 2*second); math.Abs(float64(load/testRate)-0.24) > 0.015 || queue > ms || !w.marking(Up)[0] {
			t.Errorf("at an RTT of %v: %v with a queue of %v", c.rtt, load, queue)
		}
		c.rtt = 60 * ms
	}
}

func TestNoMarksUnlessAskedFor(t *testing.T) {
	w := newWorld(t, Config{Capacity: both(testRate)})
	c := w.connect(conn{rtt: 20 * ms, ecn: true})
	if w.expect(300*ms, 2*ms, 0.97); c.marks > 0 {
		t.Errorf("%d marks", c.marks)
	}
}
