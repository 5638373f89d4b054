package probe

import (
	"bytes"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

const ms = time.Millisecond

// rough is a path of 40 Mb/s and 30 ms, to which a test adds its faults.
type rough struct {
	link.Hop
	config         link.Config
	back           link.Hop
	client, server sim.Host
}

func connect(t *testing.T, seed uint64, roughen func(*rough)) Simulated {
	t.Helper()
	r := rough{Hop: link.Hop{Rate: 40 * mbps, Delay: 15 * ms, Buffer: 200 * units.KB}, back: link.Hop{Rate: 40 * mbps, Delay: 15 * ms}}
	roughen(&r)
	r.config.Hops, r.config.Seed, r.back.Jitter, r.back.Slot = []link.Hop{r.Hop}, seed, r.Jitter, r.Slot
	pair, err := sim.Connect(r.config, link.Config{Hops: []link.Hop{r.back}, Seed: ^seed}, transport.Config{MTU: 1500})
	if err == nil {
		err = pair.Impair(r.client, r.server, seed)
	}
	if err != nil {
		t.Fatal(err)
	}
	return Simulated{pair}
}

func clock(at, by time.Duration) sim.Host {
	return sim.Host{Clock: []sim.ClockChange{{At: at, By: sim.Shift(by)}}}
}

func TestAutoOnRoughPaths(t *testing.T) {
	stalls := sim.Host{Stall: 2 * ms, StallEvery: 20 * ms, LateStamps: true}
	for name, roughen := range map[string]func(*rough){
		"little jitter":  func(r *rough) { r.Jitter = ms / 2 },
		"much jitter":    func(r *rough) { r.Jitter = 4 * ms },
		"slots":          func(r *rough) { r.Slot = 4 * ms },
		"slots, shallow": func(r *rough) { r.Slot, r.Buffer = 4*ms, 20*units.KB },
		"slots, busy":    func(r *rough) { r.Slot, r.Cross = 2*ms, link.Cross{Pattern: link.CBR, Rate: 10 * mbps} },
		"slots, shaper":  func(r *rough) { r.Slot, r.Burst = 2*ms, 100*units.KB },
		"reordering":     func(r *rough) { r.config = link.Config{Reorder: 0.05, Duplicate: 0.05, ReorderBy: 6 * ms} },
		"longer route":   func(r *rough) { r.Slot, r.Reroutes = 2*ms, []link.Reroute{{At: 600 * ms, By: 15 * ms}} },
		"shorter route":  func(r *rough) { r.Slot, r.Reroutes = 2*ms, []link.Reroute{{At: 600 * ms, By: -10 * ms}} },
		"runs of loss":   func(r *rough) { r.Loss, r.LossRun = 0.02, 8 },
		"lost ACKs":      func(r *rough) { r.back.Loss = 0.15 },
		"CoDel":          func(r *rough) { r.Slot, r.CoDel = 2*ms, 5*ms },
		"policer":        func(r *rough) { r.Rate, r.Policer = gbps, link.Policer{Rate: 20 * mbps, Burst: 250 * units.KB} },
		"deep policer":   func(r *rough) { r.Rate, r.Policer = 400*mbps, link.Policer{Rate: 40 * mbps, Burst: 2 * units.MB} },
		"stalls":         func(r *rough) { r.client, r.server = stalls, stalls },
		"long stalls":    func(r *rough) { r.client = sim.Host{Stall: 20 * ms, StallEvery: 40 * ms} },
		"step forward":   func(r *rough) { r.Slot, r.server = 2*ms, clock(450*ms, 5*time.Second) },
		"step back":      func(r *rough) { r.Slot, r.server = 2*ms, clock(450*ms, -20*ms) },
		"sender's step":  func(r *rough) { r.Slot, r.client = 2*ms, clock(450*ms, 20*ms) },
		"fast clock":     func(r *rough) { r.server.Drift = 5e4 },
		"slow clock":     func(r *rough) { r.server.Drift = -5e4 },
	} {
		const runs = 5
		var wrong []Bandwidth
		for seed := range uint64(runs) {
			path := connect(t, seed, roughen)
			start := path.Now()
			r := measure(t, path, Options{})
			truth := path.Forward.Available(start, path.Now())
			if r.Low > r.Available || r.High < r.Available && !r.AtLeast {
				t.Errorf("%s: %+v is outside its interval", name, r.Bandwidth)
			}
			if !r.Reliable || miss(r.Available, truth) > 0.1 || truth < r.Low || truth > r.High || r.Elapsed > 2*time.Second {
				wrong = append(wrong, r.Bandwidth)
			}
		}
		if len(wrong) > 1 {
			t.Errorf("%s: %d of %d were late, doubtful or wrong: %+v", name, len(wrong), runs, wrong)
		}
	}
}

func TestAPolicerIsNamedWithItsBucket(t *testing.T) {
	r := measure(t, connect(t, 0, func(r *rough) { r.Rate, r.Policer = gbps, link.Policer{Rate: 20 * mbps, Burst: 250 * units.KB} }), Options{})
	if notes := strings.Join(r.Notes, " "); !strings.Contains(notes, "policer") || !strings.Contains(notes, "250 kB") {
		t.Errorf("notes: %q", notes)
	}
}

func TestAShallowBufferIsNoPolicer(t *testing.T) {
	// The queue swings between empty and a full 200 µs. A buffer drops at the top, a policer anywhere.
	for period, want := range map[int]bool{20: true, 23: false} {
		stream := make(train, 400)
		for i := range stream {
			sent := units.Time(i * 12_000)
			stream[i] = estimator.Probe{Sent: sent, Arrived: sent + units.Time(i%20*10_000), Size: standardSize, Lost: i%period == 17}
		}
		if s := (session{guess: gbps, noise: 150 * time.Microsecond}); s.dropsBehindQueue(stream) != want {
			t.Errorf("a drop in every %d: want %v", period, want)
		}
	}
}

func TestSegmentsOnTheLineAreNoNoise(t *testing.T) {
	// A link of 100 Mb/s has 20 free. The first segment of a plateau still holds some of the rise.
	var part []segment
	for _, rate := range []units.Rate{30 * mbps, 21 * mbps, 21 * mbps} {
		stretch := 1 + float64((rate-20*mbps)/(100*mbps))
		part = append(part, segment{span: span{send: 1e7, arrival: 1e7 * stretch, bytes: float64(rate.BytesIn(10 * ms))}, busy: true})
	}
	var s scatter
	sum := busyPart(part)
	if s.add(part, point{rate: float64(sum.rate()), overload: sum.overload(0)}, 0, 100*mbps); s.squares > 1 {
		t.Errorf("squares add up to %v", s.squares)
	}
}

func TestALostTailCostsLittleTime(t *testing.T) {
	for seed := range uint64(30) {
		r := measure(t, connect(t, seed, func(r *rough) { r.Loss, r.LossRun = 0.1, 20 }), Options{MaxBytes: 300 * units.KB})
		if r.Elapsed > time.Second {
			t.Errorf("seed %d took %v", seed, r.Elapsed)
		}
	}
}

func TestABusyFastLinkBehindAnIdleSlowOne(t *testing.T) {
	for seed := range uint64(4) {
		config := through(loaded(200*mbps, 0, link.None), loaded(600*mbps, 0.75, link.CBR))
		config.Seed = seed
		path := modelled(t, config, 10*gbps)
		if r := measure(t, path, Options{}); miss(r.Available, path.Available(0, path.Now())) > 0.1 {
			t.Errorf("%+v, want about 150 Mb/s", r.Bandwidth)
		}
	}
}

func TestTooLittleEvidenceIsSaidFirst(t *testing.T) {
	jitter := func(r *rough) { r.Jitter = 5 * ms }
	var turns []time.Duration
	for at := time.Duration(0); at < 3*time.Second; at += []time.Duration{ms / 5, 4 * ms, ms}[at/(250*ms)%3] {
		turns = append(turns, at)
	}
	trace, err := link.NewTrace(turns)
	if err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		roughen func(*rough)
		options Options
	}{
		"few bytes":         {jitter, Options{MaxBytes: 200 * units.KB}},
		"little time":       {jitter, Options{MaxTime: 200 * ms}},
		"short trains":      {jitter, Options{Method: "learned"}},
		"a rate that jumps": {func(r *rough) { r.Trace = trace }, Options{}},
	} {
		r := measure(t, connect(t, 1, c.roughen), c.options)
		var text bytes.Buffer
		probeResult{Available: r.Available, Low: r.Low, High: &r.High, AtLeast: r.AtLeast, Reliable: r.Reliable}.Text(&text)
		first, _, _ := strings.Cut(text.String(), "\n")
		if r.Reliable || len(r.Notes) == 0 || !strings.Contains(first, "not reliable") || r.Available != twoDigits(r.Available, math.Round) {
			t.Errorf("%s: %q, with notes %q", name, first, r.Notes)
		}
		if c.options.MaxBytes > 0 && r.Bytes > c.options.MaxBytes {
			t.Errorf("%s: sent %v", name, r.Bytes)
		}
	}
}

func TestALargerBudgetBuysATighterInterval(t *testing.T) {
	noisy := func(r *rough) { r.Jitter, r.Cross = 3*ms, link.Cross{Pattern: link.Smooth, Rate: 15 * mbps} }
	usual := measure(t, connect(t, 0, noisy), Options{})
	patient := measure(t, connect(t, 0, noisy), Options{MaxTime: 15 * time.Second, MaxBytes: 100 * units.MB})
	if !patient.Reliable || patient.width() > usual.width()*2/3 {
		t.Errorf("%+v in %v, but %+v in %v", usual.Bandwidth, usual.Elapsed, patient.Bandwidth, patient.Elapsed)
	}
}

func TestACapShortensRoundsAndIsNamed(t *testing.T) {
	path := connect(t, 0, func(r *rough) { r.Jitter = 5 * ms })
	path.Client.SetMaxRate(2*mbps, 0)
	r := measure(t, path, Options{})
	if r.Reliable || !strings.Contains(strings.Join(r.Notes, " "), "caps this key at 2 Mb/s") || r.Elapsed > 3*time.Second {
		t.Errorf("%+v after %v, with notes %q", r.Bandwidth, r.Elapsed, r.Notes)
	}
}

func TestAReleasedServersAnswerIsJudgedByItsInterval(t *testing.T) {
	for fields, want := range map[string]Bandwidth{
		`"available_bps":99.5e6,"low_bps":98e6,"high_bps":101e6`:                  {Available: 99.5e6, Low: 98e6, High: 101e6, Reliable: true},
		`"available_bps":3249e6,"low_bps":0,"high_bps":111e6`:                     {Available: 3.2e9, High: 3.3e9},
		`"available_bps":99.5e6,"low_bps":98e6,"high_bps":101e6,"reliable":false`: {Available: 100e6, Low: 98e6, High: 110e6},
	} {
		if r, err := readAnswer(strings.NewReader(`{"result":{` + fields + `},"trains":"train,send_ns,recv_ns,bytes\n0,1,2,1500\n"}`)); err != nil || r.Bandwidth != want {
			t.Errorf("%s: got %+v, %v", fields, r.Bandwidth, err)
		}
	}
}
