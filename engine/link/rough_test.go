package link_test

import (
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/units"
)

// stream sends count frames, a gap apart, across one hop.
func stream(t *testing.T, hop link.Hop, count int, gap units.Time) []link.Outcome {
	t.Helper()
	l := newLink(t, link.Config{Hops: []link.Hop{hop}})
	outcomes := make([]link.Outcome, count)
	for i := range outcomes {
		outcomes[i] = l.Traverse(units.Time(i)*gap, frame)
	}
	return outcomes
}

func TestJitterAndSlotsDelayInOrder(t *testing.T) {
	const count = 50000
	for name, c := range map[string]struct {
		hop          link.Hop
		gap          units.Time
		delay, burst float64 // the means, in ms and packets
	}{
		"jitter, lone packets": {link.Hop{Jitter: time.Millisecond}, 100 * ms, 1, 1},
		"jitter, held":         {link.Hop{Jitter: time.Millisecond, JitterHold: 50 * time.Millisecond}, ms, 1, 1},
		"slots, lone packets":  {link.Hop{Slot: 4 * time.Millisecond}, 100 * ms, 4, 1},
		"slots, a stream":      {link.Hop{Slot: 4 * time.Millisecond}, 100 * us, 4 * 2. / 3, 40},
	} {
		c.hop.Rate = 1000 * units.Gbps
		var delay, bursts float64
		var last units.Time
		for i, o := range stream(t, c.hop, count, c.gap) {
			if o.At < last || o.Queued != 0 {
				t.Fatalf("%s: packet %d overtook or queued: %+v", name, i, o)
			}
			if o.At > last {
				bursts++
			}
			last, delay = o.At, delay+float64(o.At-units.Time(i)*c.gap)/1e6/count
		}
		if math.Abs(delay/c.delay-1) > 0.1 || math.Abs(count/bursts/c.burst-1) > 0.1 {
			t.Errorf("%s: delay %.2f ms in bursts of %.1f, want %.2f and %v", name, delay, count/bursts, c.delay, c.burst)
		}
	}
}

func TestRouteChanges(t *testing.T) {
	hop := link.Hop{Rate: 1e4 * units.Gbps, Delay: 10 * time.Millisecond, Reroutes: []link.Reroute{
		{At: 10 * time.Millisecond, By: 15 * time.Millisecond}, {At: 30 * time.Millisecond, By: -20 * time.Millisecond},
	}}
	var got []units.Time
	for _, o := range stream(t, hop, 6, 10*ms) {
		got = append(got, o.At/ms)
	}
	if want := []units.Time{10, 35, 45, 45, 45, 55}; !slices.Equal(got, want) {
		t.Errorf("arrivals %v, want %v", got, want)
	}
}

func TestLossesComeInRuns(t *testing.T) {
	outcomes := stream(t, link.Hop{Rate: units.Gbps, Loss: 0.2, LossRun: 20}, 200000, 20*us)
	var lost, runs float64
	for i, o := range outcomes {
		if o.Fate != link.Lost {
			continue
		}
		if lost++; i == 0 || outcomes[i-1].Fate != link.Lost {
			runs++
		}
	}
	if share := lost / float64(len(outcomes)); math.Abs(share-0.2) > 0.015 || math.Abs(lost/runs-20) > 1.5 {
		t.Errorf("lost %.3f in runs of %.1f", share, lost/runs)
	}
}

func TestCoDelFollowsItsControlLaw(t *testing.T) {
	// At twice the link's rate the wait passes 5 ms for the packet that is served at 10 ms.
	var drops []float64
	var served units.Time
	for _, o := range stream(t, link.Hop{Rate: units.Gbps, Buffer: units.GB, CoDel: 5 * time.Millisecond}, 36000, 5*us) {
		if o.Fate == link.Shed {
			drops = append(drops, math.Round(float64(served)/1e6))
		}
		served = max(served, o.At)
	}
	if want := []float64{110, 210, 281, 338}; !slices.Equal(drops, want) {
		t.Errorf("drops at %v ms, want %v", drops, want)
	}
}

func writeTrace(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "trace")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestTraceGivesTurnsAndRepeats(t *testing.T) {
	trace, err := link.LoadTrace(writeTrace(t, "\ufeff# ms\r\n2\r\n2\r\n\r\n 5 \r\n10"))
	if err != nil {
		t.Fatal(err)
	}
	l := newLink(t, link.Config{Hops: []link.Hop{{Trace: trace}}})
	var got []units.Time
	// Small packets share a turn, a large one takes two, and an unused turn is gone.
	for _, p := range [][2]int{{0, 1538}, {0, 700}, {0, 700}, {0, 1538}, {6, 3000}, {16, 100}} {
		got = append(got, l.Traverse(units.Time(p[0])*ms, link.Frame{Size: units.Bytes(p[1])}).At/ms)
	}
	if want := []units.Time{2, 2, 2, 5, 12, 20}; !slices.Equal(got, want) {
		t.Errorf("arrivals %v, want %v", got, want)
	}
	want := units.RateOf(4*1538, 10*time.Millisecond)
	if got := l.Available(3*ms, 33*ms); trace.Rate() != want || math.Abs(float64(got-want)) > 1 {
		t.Errorf("mean %v, available %v, want %v", trace.Rate(), got, want)
	}
}

func TestBadTracesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"": "above zero", "0\n0\n": "above zero", "1\n2.5\n": `:2: "2.5" is not`, "-1": ":1:", "5\n\n3\n": ":3: 3 is earlier",
	} {
		if _, err := link.LoadTrace(writeTrace(t, text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q in it", text, err, want)
		}
	}
}
