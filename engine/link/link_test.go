package link_test

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	us = units.Time(time.Microsecond)
	ms = units.Time(time.Millisecond)
)

// frame takes 10 µs at 1 Gb/s.
var frame = link.Frame{Size: 1250}

func Example() {
	wire, err := link.New[string](link.Config{Hops: []link.Hop{{Rate: units.Gbps, Delay: time.Millisecond}}})
	if err != nil {
		panic(err)
	}
	wire.Send(0, link.Frame{Size: 1250}, "first")
	wire.Send(0, link.Frame{Size: 2500, Filler: true}, "filler")
	wire.Send(0, link.Frame{Size: 1250}, "second")
	for wire.Len() > 0 {
		arrival, _ := wire.Receive(wire.Next())
		fmt.Println(arrival.Handle, arrival.At.Sub(0))
	}
	// Output:
	// first 1.01ms
	// second 1.04ms
}

func newLink(t *testing.T, config link.Config) *link.Link[int] {
	t.Helper()
	l, err := link.New[int](config)
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func TestArrivalTimes(t *testing.T) {
	const dropped = -1
	gigabit := link.Hop{Rate: units.Gbps}
	for name, c := range map[string]struct {
		config     link.Config
		sent, want []units.Time // µs
	}{
		"drop-tail": {link.Config{Hops: []link.Hop{{Rate: units.Gbps, Buffer: 3750}}},
			[]units.Time{0, 0, 0, 0, 10}, []units.Time{10, 20, 30, dropped, 40}},
		"narrow middle hop": {link.Config{Hops: []link.Hop{gigabit, {Rate: 100 * units.Mbps}, gigabit}},
			[]units.Time{0, 0}, []units.Time{120, 220}},
		"step in mid-packet": {link.Config{Hops: []link.Hop{{Rate: units.Gbps,
			Steps: []link.Step{{At: 15 * time.Microsecond, Rate: 500 * units.Mbps}}}}},
			[]units.Time{0, 0, 100}, []units.Time{10, 25, 120}},
		"shaper": {link.Config{Hops: []link.Hop{{Rate: units.Gbps, Burst: 2500}}},
			[]units.Time{0, 0, 0, 0, 100}, []units.Time{0, 0, 10, 20, 100}},
		"policer": {link.Config{Hops: []link.Hop{{Rate: units.Gbps, Policer: link.Policer{Rate: 100 * units.Mbps, Burst: 2500}}}},
			[]units.Time{0, 10, 20, 101, 110}, []units.Time{10, 20, dropped, 111, dropped}},
		"coalescing": {link.Config{Hops: []link.Hop{gigabit},
			Receiver: link.Receiver{Coalesce: 25 * time.Microsecond, Spacing: time.Microsecond}},
			[]units.Time{0, 0, 0, 0}, []units.Time{35, 36, 37, 65}},
	} {
		l := newLink(t, c.config)
		var got []units.Time
		for _, at := range c.sent {
			if outcome := l.Traverse(at*us, frame); outcome.Fate == link.Delivered {
				got = append(got, outcome.At/us)
			} else {
				got = append(got, dropped)
			}
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: arrivals %v, want %v", name, got, c.want)
		}
	}
}

func TestExpiredPacketUsesOnlyItsHops(t *testing.T) {
	for ttl, want := range map[uint8]units.Time{1: 120 * us, 2: 210 * us} {
		l := newLink(t, link.Config{Hops: []link.Hop{{Rate: units.Gbps}, {Rate: 100 * units.Mbps}, {Rate: 1e4 * units.Gbps}}})
		if fate := l.Traverse(0, link.Frame{Size: 1250, TTL: ttl}).Fate; fate != link.Expired {
			t.Errorf("TTL %d: fate %d", ttl, fate)
		}
		if got := l.Traverse(0, frame).At; got != want+1 {
			t.Errorf("TTL %d: the next packet came at %d, want %d", ttl, got, want+1)
		}
	}
}

func TestCrossTrafficHasThePublishedSpread(t *testing.T) {
	for pattern, want := range map[link.Pattern][2]float64{
		link.CBR: {2.21, 2.72}, link.Smooth: {1.78, 3.31}, link.Bursty: {1.15, 3.94},
	} {
		l := newLink(t, link.Config{Hops: []link.Hop{{Rate: 10 * units.Gbps, Cross: link.Cross{Pattern: pattern, Rate: 2.5 * units.Gbps}}}})
		rates := make([]float64, 1000)
		for i := range rates {
			rates[i] = 10 - float64(l.Available(units.Time(i)*ms, units.Time(i+1)*ms)/units.Gbps)
		}
		slices.Sort(rates)
		mean := 10 - float64(l.Available(0, 1000*ms)/units.Gbps)
		t.Log(pattern, rates[50], mean, rates[950])
		if math.Abs(rates[50]-want[0]) > 0.15 || math.Abs(rates[950]-want[1]) > 0.15 || math.Abs(mean-2.5) > 0.1 {
			t.Errorf("%s: %.2f to %.2f around %.2f Gb/s, want %v around 2.5", pattern, rates[50], rates[950], mean, want)
		}
	}
}

func TestAvailableIsWhatAQueueCanDrain(t *testing.T) {
	l := newLink(t, link.Config{Start: 1e18, Hops: []link.Hop{{Rate: units.Gbps, Buffer: units.GB,
		Cross: link.Cross{Pattern: link.Bursty, Rate: 400 * units.Mbps}}}})
	var last link.Outcome
	const count = 10000
	for i := range units.Time(count) {
		last = l.Traverse(1e18+i*10*us, frame)
	}
	// The sender fills the link, so all the cross traffic is still queued at the end.
	want := units.Gbps * (1 - units.Rate(last.Queued)/units.Rate(100*ms))
	if got := l.Available(1e18, 1e18+100*ms); math.Abs(float64(got/want)-1) > 0.002 {
		t.Errorf("available %v, but the queue shows %v", got, want)
	}
}

func TestImpairmentsAccountForEveryPacket(t *testing.T) {
	config := link.Config{Hops: []link.Hop{{Rate: units.Gbps, Delay: 10 * time.Millisecond, Loss: 0.1}},
		Reorder: 0.1, ReorderBy: time.Millisecond, Duplicate: 0.1, Seed: 7}
	run := func() (order []int) {
		l, held := newLink(t, config), map[int]bool{}
		for i := range 5000 {
			held[i] = l.Send(units.Time(i)*20*us, frame, i) == link.Delivered
		}
		for l.Len() > 0 {
			arrival, _ := l.Receive(units.Never)
			if !held[arrival.Handle] || l.Next() < arrival.At {
				t.Fatalf("packet %d came out of turn or after its release", arrival.Handle)
			}
			held[arrival.Handle] = arrival.Again
			order = append(order, arrival.Handle)
		}
		lost := int(l.Count(link.Lost))
		if copies := len(order) - (5000 - lost); lost < 400 || lost > 600 || copies < 350 || copies > 550 {
			t.Errorf("%d lost and %d duplicated of 5000", lost, copies)
		}
		return order
	}
	if order := run(); slices.IsSorted(order) || !slices.Equal(order, run()) {
		t.Error("want a reordered sequence that the seed repeats")
	}
}

func TestNoAllocationPerPacket(t *testing.T) {
	l := newLink(t, link.Config{Hops: []link.Hop{{Rate: units.Gbps, Cross: link.Cross{Pattern: link.Bursty, Rate: 250 * units.Mbps}}}})
	var now units.Time
	if allocs := testing.AllocsPerRun(1000, func() {
		now += 20 * us
		l.Send(now, frame, 0)
		l.Receive(now)
	}); allocs != 0 {
		t.Errorf("%v allocations per packet", allocs)
	}
}

func TestBadConfigIsRefused(t *testing.T) {
	for _, hop := range []link.Hop{
		{}, {Rate: units.Gbps, Loss: math.NaN()}, {Rate: units.Gbps, Delay: -1},
		{Rate: units.Gbps, Policer: link.Policer{Rate: units.Mbps}},
		{Rate: units.Gbps, Steps: []link.Step{{At: 2, Rate: units.Mbps}, {At: 1, Rate: units.Mbps}}},
		{Rate: units.Gbps, Cross: link.Cross{Pattern: "wild"}},
		{Rate: units.Gbps, LossRun: 0.5}, {Rate: units.Gbps, Loss: 0.9, LossRun: 2}, {Rate: units.Gbps, Slot: -1},
		{Rate: units.Gbps, Reroutes: []link.Reroute{{By: -1}}}, {Trace: new(link.Trace)},
	} {
		if _, err := link.NewPath(link.Config{Hops: []link.Hop{hop}}); err == nil {
			t.Errorf("%+v was accepted", hop)
		}
	}
}
