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
			var even, batched [5]sim.Result
			for draw := range even {
				s.Seed, s.Batch = uint64(draw), 0
				even[draw] = run(t, s)
				s.Batch = ms
				batched[draw] = run(t, s)
			}
			goodput := typical(func(draw int) float64 { return float64(batched[draw].Flows[0].Goodput / even[draw].Flows[0].Goodput) })
			queue := typical(func(draw int) float64 { return (batched[draw].QueueDelayP95 - even[draw].QueueDelayP95).Seconds() })
			atLeast(t, "the goodput over that with even gaps", goodput, 0.97)
			atMost(t, "the added queue in seconds", queue, 0.0015)
			atMost(t, "the share dropped", typical(func(draw int) float64 { return batched[draw].QueueDrops }), 0.005)
		})
	}
}
