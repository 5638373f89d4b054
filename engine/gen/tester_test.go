package gen

import (
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/testbed/device"
	"github.com/byteclock/byteclock/internal/units"
)

type modelPort struct{ *device.Port }

func (p modelPort) Info() port.Info {
	return port.Info{IO: "packet", MTU: 9000, Stamp: packet.StampSimulated, ReceiveDrops: p.Overflows}
}

// through sends the first plan from A to B, and any second one back.
func through(t testing.TB, b *device.Bench, plans ...Plan) Outcome {
	t.Helper()
	ports := []port.Port{modelPort{b.A}, modelPort{b.B}}
	var legs []Leg
	for i, plan := range plans {
		for j := range plan.Flows {
			plan.Flows[j].DstMAC = "02:00:00:00:00:02"
		}
		g, err := New(plan, ports[i].Info())
		if err != nil {
			t.Fatal(err)
		}
		legs = append(legs, Leg{g, ports[i], ports[1-i]})
	}
	outcome, err := new(Tester).Run(t.Context(), legs, nil)
	if err != nil {
		t.Fatal(err)
	}
	return outcome
}

func TestEveryFrameIsAccountedFor(t *testing.T) {
	const frames, flows = 120, 2
	rapid.Check(t, func(r *rapid.T) {
		fates := rapid.SliceOfN(rapid.SampledFrom([]string{"pass", "pass", "pass", "drop", "twice", "flip", "cut", "slow", "tunnel"}), frames, frames).Draw(r, "fates")
		place := rapid.IntRange(0, 2000).Draw(r, "place")
		var want [flows]Delivery
		var slow [flows]uint64
		meddle := func(n int, frame []byte) ([][]byte, time.Duration) {
			w, out, later := &want[n%flows], [][]byte{frame}, time.Duration(0)
			switch fates[n] {
			case "drop":
				w.Lost++
				return nil, 0
			case "flip": // any bit from the packet's number on
				from := len(frame) - len(decode(r, frame).TransportLayer().LayerPayload()) + markerCounters
				frame[from+place%(len(frame)-from)] ^= 1 << (place % 8)
				w.Lost, w.Damaged = w.Lost+1, w.Damaged+1
				return out, 0
			case "cut":
				w.Lost++
				if n%flows == 0 {
					w.Damaged++ // Only plain IPv4 is read without trusting its lengths.
				}
				return [][]byte{frame[:len(frame)-1]}, 0
			case "twice":
				out = append(out, frame)
				w.Duplicates++
			case "tunnel":
				out[0] = inVXLAN(frame)
			case "slow":
				later = time.Second
			}
			if w.Received++; later > 0 {
				slow[n%flows]++
			} else {
				w.Reordered, slow[n%flows] = w.Reordered+slow[n%flows], 0
			}
			return out, later
		}
		bench := device.New(device.Device{Delay: time.Millisecond, Meddle: meddle}, device.Host{})
		got := through(t, bench, Plan{Count: frames, Flows: []Flow{
			flow("10kpps", Flow{Size: 333, Payload: "random"}), flow("10kpps", Flow{Size: 200, To: ipv6, VLAN: 5}),
		}})
		for i, w := range want {
			if g := got.Flows[i]; g.Received != w.Received || g.Lost != w.Lost || g.Duplicates != w.Duplicates ||
				g.Damaged < w.Damaged || g.Damaged > g.Lost || g.Reordered != w.Reordered || g.Timed != w.Received {
				r.Fatalf("flow %d:\ngot  %+v\nwant %+v", i, g.Delivery, w)
			}
		}
		if got.Received+got.Lost != frames || got.LossRatio != float64(want[0].Lost+want[1].Lost)/frames {
			r.Fatalf("%+v", got.Delivery)
		}
	})
}

func TestLatencyIsFromTheRealDeparture(t *testing.T) {
	for _, delay := range []time.Duration{3 * time.Microsecond, 2 * time.Millisecond, 200 * time.Millisecond, 1900 * time.Millisecond} {
		polls := 0
		// The host stalls often, and hears of departures late. One frame in 200 is slower.
		bench := device.New(device.Device{Delay: delay, Meddle: func(n int, frame []byte) ([][]byte, time.Duration) {
			return [][]byte{frame}, time.Duration((n%200+1)/200) * delay / 20
		}}, device.Host{ReportAfter: 50 * time.Microsecond, Stall: func(units.Time) time.Duration {
			polls++
			return time.Duration((polls%1000+1)/1000) * 5 * time.Millisecond
		}})
		got := through(t, bench, Plan{Flows: []Flow{flow("20kpps", Flow{Pattern: "imix"})}, Count: 2000})
		l, want := got.Latency, micros(delay)
		if got.Timed != 2000 || got.LatePackets == 0 || got.Bunched < got.LatePackets || l.Min != want || !near(l.P50, want, 0.001) ||
			!near(l.P99, want, 0.001) || !near(l.P999, 1.05*want, 0.001) || !near(l.Max, 1.05*want, 1e-9) || !near(got.MeanLatency, want, 0.002) {
			t.Errorf("%v: %+v, %+v", delay, *l, got)
		}
		if h := got.Histogram; h[0].Count != 1990 || h[0].Below < want || h[len(h)-1].Count != 10 || h[len(h)-1].Below < l.Max {
			t.Errorf("%v: %v", delay, h)
		}
	}
}

func TestBothWaysThroughABottleneck(t *testing.T) {
	bench := device.New(device.Device{Rate: 100e6, Queue: 50}, device.Host{})
	plan := func(rate string) Plan {
		return Plan{Flows: []Flow{flow(rate, Flow{})}, Duration: 300 * time.Millisecond}
	}
	got := through(t, bench, plan("200M"), plan("50M"))
	forward, reverse := got.Legs[0], got.Legs[1]
	if forward.Lost != bench.A.Dropped || !near(float64(forward.ReceivedWire), 100e6, 0.001) || !near(forward.Latency.P50, 51*123.04, 0.02) ||
		reverse.Lost != 0 || !near(reverse.Latency.Max, 123.04, 0.001) ||
		got.Lost != forward.Lost || got.Packets != forward.Packets+reverse.Packets || got.Latency.Min != reverse.Latency.Min || len(got.Flows) != 2 {
		t.Errorf("forward %+v\nreverse %+v", forward, reverse)
	}
	if s := forward.Timeline[1]; len(forward.Timeline) != 3 || !near(float64(s.Received)/float64(s.Sent), 0.5, 0.01) {
		t.Errorf("%+v", forward.Timeline)
	}
}

func TestOrderMattersOnlyWithinACombination(t *testing.T) {
	// One port of four takes a slower way, one is blocked, and frame 42 alone is held back.
	bench := device.New(device.Device{Meddle: func(n int, frame []byte) ([][]byte, time.Duration) {
		switch {
		case n%4 == 1:
			return nil, 0
		case n%4 == 0 || n == 42:
			return [][]byte{frame}, time.Millisecond
		}
		return [][]byte{frame}, 0
	}}, device.Host{})
	got := through(t, bench, Plan{Flows: []Flow{flow("10kpps", Flow{FromPort: 1, FromPortLast: 4})}, Count: 100})
	if f := got.Flows[0]; f.Reordered != 1 || f.Lost != 25 || f.Tuples != 4 || f.Reached != 3 {
		t.Errorf("%+v", f)
	}
}

func TestALongTimelineKeepsItsSums(t *testing.T) {
	line := newTimeline(time.Millisecond)
	for i := range units.Time(10000) {
		line.depart(i * 1e6)
		line.at(i * 1e6).time(time.Duration(i))
	}
	all := line.result()
	last := all[len(all)-1]
	if len(all) != 1250 || slices.ContainsFunc(all, func(s Slice) bool { return s.Sent != 8 || s.Timed != 8 }) ||
		last.Least != 9.992 || last.Most != 9.999 || math.Abs(last.Start-9.992) > 1e-9 {
		t.Errorf("%d slices, the last %+v", len(all), last)
	}
}
