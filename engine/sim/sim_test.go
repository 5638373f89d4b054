package sim_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/tomlfile"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

func ExampleRun() {
	scenario := sim.Scenario{Hop: sim.Hop{Rate: 100 * units.Mbps, Loss: 0.01}, Flows: []sim.Flow{{CC: "rapid"}}}
	result, err := sim.Run(context.Background(), scenario, nil)
	if err != nil {
		panic(err)
	}
	fmt.Println(result.Available, result.Flows[0].Goodput > 85*units.Mbps)
	// Output: 100 Mb/s true
}

func ExampleConnect() {
	path := link.Config{Hops: []link.Hop{{Rate: units.Gbps, Delay: 5 * time.Millisecond}}}
	pair, err := sim.Connect(path, path, transport.Config{})
	if err != nil {
		panic(err)
	}
	probes := []transport.Probe{{Size: 1250}, {Size: 1250}}
	if err := pair.Client.SendProbes(probes); err != nil {
		panic(err)
	}
	pair.Run(time.Second, func() bool { return !pair.Client.Probing() })
	fmt.Println(probes[1].Arrived.Sub(probes[0].Arrived))
	// Output: 10µs
}

func TestSeedFixesTheResult(t *testing.T) {
	s := sim.Scenario{
		Hops:  []sim.Hop{{Rate: gbps, Cross: "web", CrossRate: 50 * mbps}, {Rate: 200 * mbps, Cross: "bursty", Loss: 0.001}},
		Flows: []sim.Flow{{}, {CC: "cubic", Reverse: true}}, Time: time.Second, SendJitter: time.Microsecond,
	}
	first := run(t, s)
	if !reflect.DeepEqual(first, run(t, s)) {
		t.Error("one seed gave two results")
	}
	if s.Seed++; reflect.DeepEqual(first.Period, run(t, s).Period) {
		t.Error("two seeds gave one result")
	}
}

func TestFlowsKeepToTheirTimesAndHops(t *testing.T) {
	result := run(t, sim.Scenario{
		Hops: []sim.Hop{{Rate: 100 * mbps, Delay: ms}, {Rate: 400 * mbps, Delay: 2 * ms, ReverseRate: 200 * mbps}},
		Flows: []sim.Flow{
			{LastHop: 1}, {FirstHop: 2, Start: time.Second, Stop: 2 * time.Second}, {FirstHop: 2, Reverse: true},
		},
		Time: 4 * time.Second, Interval: time.Second,
	})
	for i, want := range []units.Rate{100 * mbps, 400 * mbps, 200 * mbps} {
		if got := result.Flows[i].Goodput; got < 0.85*want || got > want {
			t.Errorf("flow %d has %v of %v", i+1, got, want)
		}
	}
	if before, after := result.Intervals[0].Flows[1], result.Intervals[3].Flows[1]; before.Goodput+after.Goodput != 0 {
		t.Errorf("the second flow sent %v before its start and %v after its stop", before.Goodput, after.Goodput)
	}
}

func TestWebTrafficReactsToAQueue(t *testing.T) {
	s := sim.Scenario{Hop: sim.Hop{Rate: 400 * mbps, Cross: "web", Buffer: 4 * units.MB}, Time: 5 * time.Second}
	beside := run(t, s)
	s.Flows = []sim.Flow{{CC: "scalable"}}
	behind := run(t, s)
	if load := float64(1 - beside.Available/(400*mbps)); math.Abs(load-0.25) > 0.08 {
		t.Errorf("web traffic took %.2f of the link, want a quarter", load)
	}
	if behind.WebMedian < beside.WebMedian*3/2 {
		t.Errorf("transfers took %v beside rapid, but only %v behind a full buffer", beside.WebMedian, behind.WebMedian)
	}
}

func TestRunCanBeCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	if _, err := sim.Run(ctx, sim.Scenario{Time: time.Hour, Interval: 100 * ms}, func(sim.Period) { cancel() }); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestShippedScenariosLoad(t *testing.T) {
	files, _ := filepath.Glob("../../conf/sim/*.toml")
	if len(files) == 0 {
		t.Fatal("no scenarios")
	}
	for _, file := range files {
		if err := tomlfile.Load(file, new(sim.Scenario)); err != nil {
			t.Error(err)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"loss = 2":                         "s.toml:1: loss",
		"loss_run = 5":                     "needs a share",
		"\ntrace = 'missing'":              "s.toml:2: trace",
		"reroute = [{at='1s',by='-20ms'}]": "not between 40ms",
		"[sender]\nstall = '1ms'":          "time between them",
		"[receiver]\nclock = [{at='1s',by='-2s'},{at='2s'}]": "lasts until 3s",
		"rate = 10":                                        "s.toml:1: rate",
		"cross = 'busty'":                                  "bursty",
		"cross_rate = '1G'":                                "needs a pattern",
		"rate = '1G'\n[[hop]]":                             "belong in those tables",
		"[[flow]]\n[[flow]]\ncc = 'vegas'":                 "s.toml:3:",
		"[[flow]]\ncc = 'reno'\ntau = '1ms'":               "settings of rapid-paper",
		"[[flow]]\nstart = '20s'":                          "starts at 20s",
		"[[flow]]\nlast_hop = 2":                           "last_hop",
		"delay = '20ms'\n[[flow]]\nrtt = '10ms'":           "not between 40ms",
		"rate = '1000G'\nrtt = '10s'":                      "too many to simulate",
		"step = [{at='2s',rate='1G'},{at='1s',rate='1G'}]": "in order of time",
	} {
		file, err := tomlfile.Parse("s.toml", text)
		if err == nil {
			err = file.Decode(new(sim.Scenario))
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q in it", text, err, want)
		}
	}
}
