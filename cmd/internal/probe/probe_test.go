package probe

import (
	"context"
	"errors"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

const (
	mbps = units.Mbps
	gbps = units.Gbps
)

func loaded(rate units.Rate, load float64, pattern link.Pattern) link.Hop {
	return link.Hop{Rate: rate, Delay: time.Millisecond, Cross: link.Cross{Pattern: pattern, Rate: rate * units.Rate(load)}}
}

func through(hops ...link.Hop) link.Config { return link.Config{Hops: hops} }

func modelled(t *testing.T, config link.Config, sender units.Rate) *Modelled {
	t.Helper()
	path, err := NewModelled(config, 9000, sender)
	if err != nil {
		t.Fatal(err)
	}
	path.Drift = 100e-6
	return path
}

func measure(t *testing.T, path Path, o Options) Result {
	t.Helper()
	result, err := Measure(t.Context(), path, o)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func miss(got, want units.Rate) float64 { return math.Abs(float64(got/want) - 1) }

func TestAutoNeedsNoHint(t *testing.T) {
	for _, rate := range []units.Rate{mbps, 30 * mbps, gbps, 100 * gbps} {
		r := measure(t, modelled(t, through(loaded(rate, 0, link.None)), 200*gbps), Options{})
		if r.AtLeast || miss(r.Available, rate) > 0.01 || r.Low > rate || r.High < rate {
			t.Errorf("at %v: %+v", rate, r.Bandwidth)
		}
	}
}

func TestAutoOnAwkwardPaths(t *testing.T) {
	base := loaded(gbps, 0.2, link.CBR)
	shaper, policer, lossy, shallow := base, loaded(gbps, 0, link.None), base, base
	shaper.Burst, lossy.Loss, shallow.Buffer = 200*units.KB, 0.03, 30*units.KB
	policer.Policer = link.Policer{Rate: 200 * mbps, Burst: 30 * units.KB}
	for name, config := range map[string]link.Config{
		"shaper": through(shaper), "policer": through(policer), "loss": through(lossy), "shallow buffer": through(shallow),
		"coalescing": {Hops: []link.Hop{base}, Receiver: link.Receiver{Coalesce: 250 * time.Microsecond, Spacing: 500}},
		"reordering": {Hops: []link.Hop{base}, Reorder: 0.1, ReorderBy: 500 * time.Microsecond},
	} {
		path := modelled(t, config, 10*gbps)
		r := measure(t, path, Options{})
		if truth := path.Available(0, path.Now()); r.AtLeast || miss(r.Available, truth) > 0.05 {
			t.Errorf("%s: %+v, want %v", name, r.Bandwidth, truth)
		}
	}
}

func TestAutoIntervalIsHonest(t *testing.T) {
	const runs = 30
	covered := 0
	for seed := range runs {
		config := through(loaded(200*mbps, 0.1+0.02*float64(seed), link.Smooth))
		config.Seed = uint64(seed)
		path := modelled(t, config, gbps)
		r := measure(t, path, Options{})
		if truth := path.Available(0, path.Now()); r.Low <= truth && truth <= r.High {
			covered++
		}
	}
	if covered < runs*9/10 {
		t.Errorf("the truth was inside in %d runs of %d", covered, runs)
	}
}

// stalling freezes the sender in the middle of every other set of probes.
type stalling struct {
	*Modelled
	sets int
}

func (s *stalling) Probe(ctx context.Context, probes []transport.Probe) error {
	if s.sets++; s.sets%2 == 0 {
		middle := len(probes) / 3
		resume := probes[middle].Offset + 4*time.Millisecond
		for i := middle; i < len(probes); i++ {
			probes[i].Offset = max(probes[i].Offset, resume)
		}
	}
	return s.Modelled.Probe(ctx, probes)
}

func TestAutoRidesOutStalls(t *testing.T) {
	r := measure(t, &stalling{Modelled: modelled(t, through(loaded(100*mbps, 0, link.None)), gbps)}, Options{})
	if miss(r.Available, 100*mbps) > 0.01 || r.Bytes > units.MB || r.Elapsed > time.Second {
		t.Errorf("%+v after %v and %v", r.Bandwidth, r.Bytes, r.Elapsed)
	}
}

func TestSlowSenderGivesALowerBound(t *testing.T) {
	for _, loss := range []float64{0, 0.1} {
		hop := loaded(10*gbps, 0, link.None)
		hop.Loss = loss
		r := measure(t, modelled(t, through(hop), gbps), Options{Locate: true})
		if !r.AtLeast || r.High != 0 || miss(r.Available, gbps) > loss+0.05 || r.NarrowHop != 1 || !strings.Contains(r.Notes[0], "could not outrun") {
			t.Errorf("at %v loss: %+v, hop %d, %q", loss, r.Bandwidth, r.NarrowHop, r.Notes)
		}
	}
}

func TestEveryMethodFindsAnIdleLink(t *testing.T) {
	for _, method := range Methods() {
		r := measure(t, modelled(t, through(loaded(100*mbps, 0, link.None)), gbps), Options{Method: method})
		if miss(r.Available, 100*mbps) > 0.12 {
			t.Errorf("%s: %+v", method, r.Bandwidth)
		}
	}
}

func TestBudgetsHold(t *testing.T) {
	for _, method := range Methods() {
		for _, o := range []Options{{MaxBytes: 600 * units.KB}, {MaxTime: 100 * time.Millisecond}} {
			o.Method, o.Locate = method, true
			r, err := Measure(t.Context(), modelled(t, through(loaded(100*mbps, 0.3, link.Bursty)), gbps), o)
			if err != nil && !errors.Is(err, errNoBudget) {
				t.Fatal(err)
			}
			if r.Bytes == 0 || o.MaxBytes > 0 && r.Bytes > o.MaxBytes || o.MaxTime > 0 && r.Elapsed > o.MaxTime*11/10 {
				t.Errorf("%+v: sent %v in %v", o, r.Bytes, r.Elapsed)
			}
		}
	}
}

func TestLocateNamesTheNarrowHopWhereverItIs(t *testing.T) {
	for narrow := range 4 {
		for _, bucket := range []units.Bytes{0, 16 * units.KB} {
			hops := []link.Hop{loaded(900*mbps, 0.2, link.CBR), loaded(500*mbps, 0.2, link.CBR), loaded(700*mbps, 0.2, link.CBR), loaded(400*mbps, 0.2, link.CBR)}
			hops[narrow] = loaded(100*mbps, 0.3, link.CBR)
			hops[narrow].Burst = bucket
			r := measure(t, modelled(t, through(hops...), 10*gbps), Options{Locate: true})
			if r.NarrowHop != narrow+1 || miss(r.Capacity, 100*mbps) > 0.01 {
				t.Fatalf("narrow hop %d, bucket %v: found hop %d at %v: %v", narrow+1, bucket, r.NarrowHop, r.Capacity, r.Hops)
			}
			if narrow == 3 && bucket == 0 && (miss(r.Hops[0].Capacity, 900*mbps) > 0.01 || miss(r.Hops[2].Capacity, 500*mbps) > 0.01) {
				t.Errorf("links before the narrow one: %v", r.Hops)
			}
		}
	}
}

func TestADeadPathIsAnError(t *testing.T) {
	hop := loaded(gbps, 0, link.None)
	hop.Loss = 1
	if _, err := Measure(t.Context(), modelled(t, through(hop), gbps), Options{}); !errors.Is(err, errNoArrivals) {
		t.Errorf("got %v", err)
	}
}

func TestAServersAnswerIsBoundedAndCleaned(t *testing.T) {
	notes := strings.Repeat(`"\u001b[2J`+strings.Repeat("x", 2*maxNoteLength)+`",`, 3*maxNotes)
	r, err := readAnswer(strings.NewReader(`{"result":{"notes":[` + notes + `""]},"trains":"train,send_ns,recv_ns,bytes\n0,1,2,1500\n"}`))
	if err != nil || len(r.Trains) != 1 || len(r.Notes) != maxNotes || len(r.Notes[0]) > maxNoteLength+10 || strings.Contains(r.Notes[0], "\x1b") {
		t.Errorf("got %q, %v", r.Notes, err)
	}
	if _, err := readAnswer(strings.NewReader(`{"result":{"hops":[` + strings.Repeat("{},", 30000) + `{}]}}`)); err == nil || !strings.Contains(err.Error(), "is over") {
		t.Errorf("30,000 hops: got %v", err)
	}
}
