package sim_test

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/units"
)

// groupShare is the part of a shared link that so many coupled flows take from a rival.
func groupShare(t *testing.T, cc string, members int, rival string, joins time.Duration) float64 {
	const rate, rtt = 50 * mbps, 20 * ms
	flows := append(slices.Repeat([]sim.Flow{{CC: cc, Group: "copy"}}, members), sim.Flow{CC: rival, Start: joins})
	result := run(t, sim.Scenario{Hop: sim.Hop{Rate: rate, Buffer: 2 * rate.BytesIn(rtt)}, RTT: rtt, MTU: 1500, Time: 20 * time.Second, Flows: flows})
	var all units.Rate
	for _, f := range result.Flows {
		all += f.Wire
	}
	return 1 - float64(result.Flows[members].Wire/all)
}

func TestGroupSharesAsOneFlow(t *testing.T) {
	for _, c := range [][2]string{{"rapid", "cubic"}, {"rapid", "bbr"}, {"rapid", "rapid"}, {"cubic", "cubic"}, {"bbr", "bbr"}} {
		t.Run(c[0]+" beside "+c[1], func(t *testing.T) {
			t.Parallel()
			part := func(members int) float64 {
				return typical(func(draw int) float64 {
					return groupShare(t, c[0], members, c[1], time.Second+time.Duration(draw)*170*ms)
				})
			}
			one, four := part(1), part(4)
			if t.Logf("one flow takes %.2f, and a group of four %.2f", one, four); math.Abs(four-one) > 0.12 {
				t.Fail()
			}
		})
	}
}

func TestGroupFillsALimitOnEachFlow(t *testing.T) {
	for name, hop := range map[string]sim.Hop{"policer": {Rate: gbps, PolicerRate: 50 * mbps}, "shaper": {Rate: 50 * mbps, Buffer: 200 * units.KB}} {
		s := sim.Scenario{RTT: 20 * ms, MTU: 1500, Time: 5 * time.Second}
		for i := 1; i <= 4; i++ {
			s.Hops, s.Flows = append(s.Hops, hop), append(s.Flows, sim.Flow{Group: "copy", FirstHop: i, LastHop: i})
		}
		var all units.Rate
		for _, f := range run(t, s).Flows {
			all += f.Wire
		}
		atLeast(t, "the rate over that of one "+name, float64(all/(50*mbps)), 3.6)
	}
}
