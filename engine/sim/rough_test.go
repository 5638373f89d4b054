package sim_test

import (
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/tomlfile"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

// load reads a scenario of one CUBIC flow, beside a trace file of 12.3 Mb/s.
func load(t *testing.T, keys string) (s sim.Scenario) {
	t.Helper()
	folder := t.TempDir()
	keys = "rate = '20M'\nbuffer = '300kB'\nmtu = 1500\ntime = '1s'\nflow = [{cc = 'cubic'}]\n" + keys
	for name, text := range map[string]string{"s.toml": keys, "trace": "1\n"} {
		if err := os.WriteFile(filepath.Join(folder, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if err := tomlfile.Load(filepath.Join(folder, "s.toml"), &s); err != nil {
		t.Fatal(err)
	}
	return s
}

func TestEveryRoughKeyReachesThePath(t *testing.T) {
	var seen [][]sim.Period
	for _, keys := range []string{
		"", "jitter = '1ms'", "jitter = '1ms'\njitter_hold = '1s'", "reverse_jitter = '1ms'", "slot = '2ms'", "reverse_slot = '2ms'",
		"loss = 0.01", "loss = 0.01\nloss_run = 3", "reverse_loss = 0.1", "reverse_loss = 0.1\nreverse_loss_run = 3",
		"codel = '5ms'", "trace = 'trace'", "reverse_trace = 'trace'",
		"reorder = 0.02", "reorder = 0.02\nreorder_by = '1ms'", "reverse_reorder = 0.1", "duplicate = 0.1",
		"reroute = [{at = '100ms', by = '15ms'}]", "reroute = [{at = '100ms', by = '-10ms'}]",
		"sender = {stall = '20ms', stall_every = '100ms'}", "receiver = {pause = [{at = '100ms', for = '200ms'}]}",
		"sender = {clock = [{at = '100ms', by = '-100ms'}]}",
	} {
		result := run(t, load(t, keys))
		if got := result.Flows[0].Goodput; got < mbps {
			t.Errorf("%q: only %v got through", keys, got)
		}
		if slices.ContainsFunc(seen, func(other []sim.Period) bool { return reflect.DeepEqual(other, result.Intervals) }) {
			t.Errorf("%q made no difference", keys)
		}
		seen = append(seen, result.Intervals)
	}
}

func TestCoDelShortensTheQueueByDropping(t *testing.T) {
	s := load(t, "codel = '5ms'")
	s.Time, s.Buffer = 10*time.Second, 100*units.MB
	if r := run(t, s); r.QueueDelayP95 > 30*ms || r.QueueDrops == 0 || r.Flows[0].Goodput < 16*mbps {
		t.Errorf("queue %v, drops %v, goodput %v", r.QueueDelayP95, r.QueueDrops, r.Flows[0].Goodput)
	}
}

func TestHostFaultsShowInTheStamps(t *testing.T) {
	pause := []sim.Pause{{At: 15 * ms, For: 20 * ms}}
	for name, c := range map[string]struct {
		client, server sim.Host
		sent, arrived  []time.Duration // ms after the first
	}{
		"drift":     {server: sim.Host{Drift: 1e5}, arrived: []time.Duration{11, 22, 33, 44}},
		"step":      {server: sim.Host{Clock: []sim.ClockChange{{At: 15 * ms, By: sim.Shift(time.Second)}}}, arrived: []time.Duration{10, 1020, 1030, 1040}},
		"step back": {server: sim.Host{Clock: []sim.ClockChange{{At: 15 * ms, By: sim.Shift(-10 * ms)}}}, arrived: []time.Duration{10, 15, 20, 30}},
		"slew":      {server: sim.Host{Clock: []sim.ClockChange{{At: 10 * ms, By: sim.Shift(4 * ms), Over: 20 * ms}}}, arrived: []time.Duration{10, 22, 34, 44}},
		"sender's step": {client: sim.Host{Clock: []sim.ClockChange{{At: 15 * ms, By: sim.Shift(8 * ms)}}},
			sent: []time.Duration{10, 23, 30, 40}, arrived: []time.Duration{10, 15, 22, 32}},
		"sender stalls":   {client: sim.Host{Pauses: pause}, sent: []time.Duration{10, 35, 35, 40}, arrived: []time.Duration{10, 35, 35, 40}},
		"receiver stalls": {server: sim.Host{Pauses: pause}, arrived: []time.Duration{10, 20, 30, 40}},
		"machine stalls":  {server: sim.Host{Pauses: pause, LateStamps: true}, arrived: []time.Duration{10, 35, 35, 40}},
	} {
		path := link.Config{Hops: []link.Hop{{Rate: 100 * gbps}}}
		pair, err := sim.Connect(path, path, transport.Config{})
		if err != nil {
			t.Fatal(err)
		}
		probes := make([]transport.Probe, 5)
		for i := range probes {
			probes[i].Offset = time.Duration(i) * 10 * ms
		}
		if err := pair.Impair(c.client, c.server, 1); err != nil {
			t.Fatal(err)
		}
		if err := pair.Client.SendProbes(probes); err != nil {
			t.Fatal(err)
		}
		pair.Run(time.Second, func() bool { return !pair.Client.Probing() })
		var sent, arrived []time.Duration
		for _, p := range probes[1:] {
			sent, arrived = append(sent, p.Sent.Sub(probes[0].Sent).Round(ms)/ms), append(arrived, p.Arrived.Sub(probes[0].Arrived).Round(ms)/ms)
		}
		if c.sent == nil {
			c.sent = []time.Duration{10, 20, 30, 40}
		}
		if !slices.Equal(sent, c.sent) || !slices.Equal(arrived, c.arrived) {
			t.Errorf("%s: sent at %d and arrived at %d, want %d and %d", name, sent, arrived, c.sent, c.arrived)
		}
	}
}
