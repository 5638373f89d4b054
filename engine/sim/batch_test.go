package sim_test

import (
	"testing"

	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/units"
)

func TestBatchesCostRapidLittle(t *testing.T) {
	type path = sim.Scenario
	for name, change := range map[string]func(*path){
		"clean":       func(*path) {},
		"jitter":      func(s *path) { s.Jitter, s.ReverseJitter = ms, ms },
		"tiny buffer": func(s *path) { s.Buffer = 15 * units.KB },
	} {
		t.Run(name, func(t *testing.T) {
			s := path{Hop: sim.Hop{Rate: 100 * mbps, Buffer: 380 * units.KB}, MTU: 1500, Time: 5000 * ms}
			change(&s)
			even := run(t, s)
			s.Batch = ms
			batched := run(t, s)
			atLeast(t, "the goodput over that with even gaps", float64(batched.Flows[0].Goodput/even.Flows[0].Goodput), 0.97)
			atMost(t, "the added queue in seconds", (batched.QueueDelayP95 - even.QueueDelayP95).Seconds(), 0.0015)
			atMost(t, "the share dropped", batched.QueueDrops, 0.005)
		})
	}
}
