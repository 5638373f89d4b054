package gen

import (
	"strings"
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// longestBurst returns the most frames that left at one instant.
func (w *wire) longestBurst() (most int) {
	counts := map[units.Time]int{}
	for _, p := range w.sent {
		counts[p.At]++
		most = max(most, counts[p.At])
	}
	return most
}

func TestAStallIsReportedAndCatchingUpIsBounded(t *testing.T) {
	const ms = time.Millisecond
	for _, c := range []struct {
		stall, catchUp       time.Duration
		packets, late, burst uint64
		shortfall            string
	}{
		{0, 0, 30000, 0, 1, ""},
		{8 * ms, 0, 30000, 60, 70, ""},
		{8 * ms, ms, 29930, 60, 1, ""},
		{time.Second, 0, 20010, 9980, 1, "held up"},
		{time.Second, time.Hour, 30000, 9980, 256, ""},
	} {
		w := newWire()
		w.stall, w.stallAt = c.stall, w.now.Add(500*ms)
		sent := w.run(t, Plan{Flows: []Flow{flow("10kpps", Flow{Size: 64})}, Duration: 3 * time.Second, CatchUp: c.catchUp})
		within := func(got, want uint64) bool { return got+10 >= want && got <= want+10 }
		// The model's port has a core of its own, so what it holds leaves on time.
		worst := max(c.stall-usualLead/2, 0)
		if !within(sent.Packets, c.packets) || !within(sent.LatePackets, c.late) || c.stall == 0 && sent.LatePackets > 0 ||
			sent.WorstLate < micros(worst-markEvery) || sent.WorstLate > micros(c.stall) ||
			(sent.Shortfall == "") != (c.shortfall == "") || !strings.Contains(sent.Shortfall, c.shortfall) {
			t.Errorf("%+v: %+v", c, sent)
		}
		if burst := uint64(w.longestBurst()); c.burst == 1 && burst > 1 || burst+10 < c.burst {
			t.Errorf("%+v: a burst of %d", c, burst)
		}
	}
}

func TestALateStartGivesNoImpossibleRate(t *testing.T) {
	w := newWire()
	w.free = w.now.Add(5 * time.Millisecond) // and then all that is overdue leaves at once
	sent := w.run(t, Plan{Flows: []Flow{flow("100%", Flow{})}, Count: 5000})
	if got := w.received(); !near(float64(sent.Wire), 10e9, 1e-4) || !near(float64(got.Wire), 10e9, 1e-4) || sent.LatePackets == 0 {
		t.Errorf("sent %+v, received %+v", sent, got.Traffic)
	}
}

// faulty is a port with the counters of a real one.
type faulty struct {
	*wire
	down uint64
	mtu  int
}

func (f *faulty) PathMTU() int             { return f.mtu }
func (f *faulty) Drops() map[string]uint64 { return map[string]uint64{"link_down": f.down} }

func (f *faulty) Send(out []packet.Packet) error {
	if f.mtu == 0 {
		f.down += uint64(len(out))
	}
	return f.wire.Send(out)
}

func TestFaultsOfThePathFailTheRun(t *testing.T) {
	for mtu, want := range map[int]string{0: "link went down, and 10 frames", 1400: "MTU is 1400", 1500: ""} {
		p := &faulty{wire: newWire(), mtu: mtu, down: 7}
		g, _ := New(Plan{Flows: []Flow{flow("1G", Flow{})}, Count: 10}, p.info)
		if _, err := g.Run(t.Context(), p, nil); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestAStallWithinOneGapCostsNoRate(t *testing.T) {
	w := newWire()
	w.stall, w.stallAt = 50*time.Millisecond, w.now.Add(200*time.Millisecond)
	if sent := w.run(t, Plan{Flows: []Flow{flow("10pps", Flow{})}, Count: 10}); sent.LatePackets != 1 || sent.Skipped != 0 || !near(sent.PPS, 10, 1e-6) {
		t.Errorf("%+v", sent)
	}
}
