package pacer

import (
	"math"
	"testing"

	"pgregory.net/rapid"

	"github.com/byteclock/byteclock/internal/units"
)

func TestClockDoesNotDrift(t *testing.T) {
	const start, packets = units.Time(1 << 60), 3_000_000
	var clock Clock
	clock.Reset(start)
	for range packets {
		clock.Advance(84, 7*units.Gbps+1)
	}
	want := packets * 84 * 8e9 / (7e9 + 1)
	if got := float64(clock.At()-start) + float64(clock.Picos())/1000; math.Abs(got-want) > 0.002 {
		t.Errorf("after %d packets the clock reads %.3f ns, want %.3f", packets, got, want)
	}
}

func TestScheduleGivesTheEarliestFlow(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var schedule Schedule
		model := map[int]units.Time{}
		for range 200 {
			flow := rapid.IntRange(0, 20).Draw(t, "flow")
			if at := units.Time(rapid.IntRange(-15, 30).Draw(t, "at")); at < 0 {
				schedule.Remove(flow)
				delete(model, flow)
			} else {
				schedule.Set(flow, at)
				model[flow] = at
			}
			want := entry{units.Never, -1}
			for flow, at := range model {
				if at < want.at || at == want.at && flow < want.flow {
					want = entry{at, flow}
				}
			}
			if flow, at := schedule.Peek(); (entry{at, flow}) != want || schedule.Len() != len(model) {
				t.Fatalf("flow %d at %d of %d, want %v of %d", flow, at, schedule.Len(), want, len(model))
			}
		}
	})
}

func TestScheduleDoesNotAllocate(t *testing.T) {
	var schedule Schedule
	for flow := range 128 {
		schedule.Set(flow, units.Time(flow))
	}
	if allocs := testing.AllocsPerRun(1000, func() {
		flow, at := schedule.Peek()
		schedule.Remove(flow)
		schedule.Set(flow, at+100)
	}); allocs != 0 {
		t.Errorf("%v allocations per packet", allocs)
	}
}

func TestTrainAveragesItsMean(t *testing.T) {
	for _, train := range []Train{DefaultTrain(), {15, 1, 1.2}, {3, 8, 1}, {1, 8, 2}} {
		var nanos float64
		for _, rate := range train.Rates(nil, units.Gbps) {
			nanos += rate.Nanos(units.Bytes(train.PerStep))
		}
		if want := units.Gbps.Nanos(units.Bytes(train.Len())); math.Abs(nanos-want) > 1e-6 {
			t.Errorf("%+v lasts %v ns, want %v", train, nanos, want)
		}
	}
}
