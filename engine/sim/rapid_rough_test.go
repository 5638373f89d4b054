package sim_test

// rapid beside BBR on each kind of rough path, at the Internet's MTU.

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/stats"
	"github.com/byteclock/byteclock/internal/units"
)

// modest is a 50 Mb/s path with a buffer of one BDP, which change makes rough.
func modest(change func(*sim.Scenario)) sim.Scenario {
	s := sim.Scenario{Hop: sim.Hop{Rate: 50 * mbps, Buffer: 190 * units.KB}, MTU: 1500}
	change(&s)
	return s
}

// cellular is a link whose rate walks at random around 12 Mb/s, and now and then falls silent.
func cellular(t *testing.T) *link.Trace {
	random, level := rand.New(rand.NewPCG(1, 1)), 0.0
	var chances []time.Duration
	for at := time.Duration(0); at < 10*time.Second; at += 10 * ms {
		if level = 0.99*level + 0.08*random.NormFloat64(); random.IntN(10) == 0 {
			at += time.Duration(random.ExpFloat64() * float64(12*ms)).Round(ms)
		}
		for i, n := 0, int(10*math.Exp(level)); i < n; i++ {
			chances = append(chances, at+time.Duration(1+i*10/n)*ms)
		}
	}
	trace, err := link.NewTrace(chances)
	if err != nil {
		t.Fatal(err)
	}
	return trace
}

func TestRapidMatchesBBRWithAShorterQueue(t *testing.T) {
	type path = sim.Scenario
	const wired, mobile = 0.95, 0.9
	for name, c := range map[string]struct {
		change  func(*path)
		goodput float64
	}{
		"light jitter": {func(s *path) { s.Jitter, s.ReverseJitter = ms/5, ms/5 }, wired},
		"heavy jitter": {func(s *path) { s.Jitter, s.ReverseJitter = 3*ms, 3*ms }, wired},
		"slots":        {func(s *path) { s.Slot, s.ReverseSlot, s.Buffer = 4*ms, 4*ms, units.MB }, wired},
		"reordering":   {func(s *path) { s.Reorder, s.ReorderBy = 0.02, 3*ms }, wired},
		"duplicates":   {func(s *path) { s.Duplicate, s.ReverseDuplicate = 0.05, 0.05 }, wired},
		"runs of loss": {func(s *path) { s.Loss, s.LossRun = 0.01, 20 }, wired},
		"lost ACKs":    {func(s *path) { s.ReverseLoss = 0.1 }, wired},
		"CoDel":        {func(s *path) { s.CoDel, s.Buffer = 5*ms, units.MB }, wired},
		"longer route": {func(s *path) { s.Reroutes = []sim.Reroute{{At: 3 * time.Second, By: sim.Shift(15 * ms)}} }, wired},
		"policer":      {func(s *path) { s.Rate, s.PolicerRate, s.PolicerBurst = gbps, 50*mbps, 250*units.KB }, wired},
		"shaper":       {func(s *path) { s.ShaperBurst = 30 * units.KB }, wired},
		"stalls": {func(s *path) {
			s.Sender, s.Receiver = sim.Host{Stall: ms, StallEvery: 50 * ms}, sim.Host{Stall: ms, StallEvery: 50 * ms, LateStamps: true}
		}, wired},
		"cellular": {func(s *path) { s.Trace, s.ReverseRate, s.Buffer = cellular(t), 50*mbps, 500*units.KB }, mobile},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var goodput, queue, drops [5]float64 // the last two over what is allowed
			for draw := range goodput {
				s := modest(c.change)
				s.Seed = uint64(draw)
				ours := run(t, s)
				s.Flows = []sim.Flow{{CC: "bbr"}}
				bbr := run(t, s)
				mostQueue, mostDrops := max(bbr.QueueDelayP95/2, 5*ms), 0.003
				if s.Trace != nil {
					mostQueue = bbr.QueueDelayP95 * 3 / 4
				} else if s.PolicerRate > 0 {
					mostDrops = 0.02
				}
				goodput[draw] = float64(ours.Flows[0].Goodput / bbr.Flows[0].Goodput)
				queue[draw], drops[draw] = float64(ours.QueueDelayP95)/float64(mostQueue), ours.QueueDrops/mostDrops
			}
			atLeast(t, "the goodput over BBR's", stats.MedianInPlace(goodput[:]), c.goodput)
			atMost(t, "the queue delay over that allowed", stats.MedianInPlace(queue[:]), 1)
			atMost(t, "the drops over those allowed", stats.MedianInPlace(drops[:]), 1)
		})
	}
}

// Under such jitter even the least delay of a train is well above the base, on an empty link too.
func TestRapidFillsALinkWithDenseJitter(t *testing.T) {
	for draw := range 5 {
		s := modest(func(s *sim.Scenario) {
			s.Rate, s.Buffer, s.Time, s.Seed = 100*mbps, 400*units.KB, 4*time.Second, uint64(draw)
			s.Jitter, s.ReverseJitter, s.JitterHold = 6*ms, 6*ms, 3*ms/2
		})
		atLeast(t, "the share of the link, start-up included", share(run(t, s).Period, 0), 0.6)
	}
}

// On a long path, a rate that is a few per cent too high queues for milliseconds before the sender hears of it.
func TestNoisyTrainsDoNotOverfillALongPath(t *testing.T) {
	atMost(t, "the queue delay in seconds", typical(func(draw int) float64 {
		s := sim.Scenario{Hop: sim.Hop{Rate: 80 * mbps, Buffer: units.MB, Jitter: ms / 4}, RTT: 150 * ms, MTU: 1500, Batch: ms, Seed: uint64(draw)}
		s.Sender, s.Receiver = sim.Host{Stall: ms, StallEvery: 40 * ms}, sim.Host{Stall: ms, StallEvery: 40 * ms, LateStamps: true}
		return run(t, s).QueueDelayP95.Seconds()
	}), 0.0075)
}

// The bucket passes every train, and the slots hide the queue until the buffer overflows.
func TestRapidFindsAShaperBehindSlots(t *testing.T) {
	atMost(t, "the share dropped", typical(func(draw int) float64 {
		hop := sim.Hop{Rate: 96 * mbps, Buffer: 230 * units.KB, ShaperBurst: 350 * units.KB, Slot: 2 * ms, ReverseSlot: 2 * ms}
		return run(t, sim.Scenario{Hop: hop, RTT: 50 * ms, MTU: 1500, Seed: uint64(draw)}).QueueDrops
	}), 0.03)
}

// A sender far faster than a policer loses the whole end of each flight, in one run.
func TestRapidFindsAPolicerFarBelowTheLink(t *testing.T) {
	hop := sim.Hop{Rate: gbps, ShaperBurst: 2300 * units.KB, Buffer: 360 * units.KB, PolicerRate: 150 * mbps, PolicerBurst: 1500 * units.KB}
	result := run(t, sim.Scenario{Hop: hop, RTT: 12 * ms, MTU: 1500})
	atMost(t, "the share dropped", result.QueueDrops, 0.08)
	atLeast(t, "the rate over the policer's", float64(result.Flows[0].Wire/(150*mbps)), 0.9)
}

func TestClockChangesCostNothingLasting(t *testing.T) {
	for name, change := range map[string]sim.ClockChange{
		"step forward": {By: sim.Shift(2 * time.Second)},
		"step back":    {By: sim.Shift(-20 * ms)},
		"slew forward": {By: sim.Shift(200 * ms), Over: 3 * time.Second},
		"slew back":    {By: sim.Shift(-3 * ms), Over: 3 * time.Second},
	} {
		change.At = time.Second
		for _, receiver := range []bool{false, true} {
			if !receiver && change.Over == 0 {
				continue // a sender's monotonic clock never steps
			}
			last := run(t, modest(func(s *sim.Scenario) {
				host := &s.Sender
				if receiver {
					host = &s.Receiver
				}
				host.Clock, s.Interval = []sim.ClockChange{change}, 5*time.Second
			})).Intervals[1]
			atLeast(t, name+": the share of the link", float64(last.Flows[0].Wire/last.Available), 0.98)
			atMost(t, name+": the queue delay in seconds", last.QueueDelayP95.Seconds(), 0.005)
		}
	}
}

func TestRapidSharesWithOneTCP(t *testing.T) {
	for name, change := range map[string]func(*sim.Scenario){
		"one BDP": func(*sim.Scenario) {},
		"slots":   func(s *sim.Scenario) { s.Slot, s.ReverseSlot, s.Buffer = 4*ms, 4*ms, 500*units.KB },
		"CoDel":   func(s *sim.Scenario) { s.CoDel, s.Buffer = 5*ms, units.MB },
	} {
		for _, cc := range []string{"bbr", "cubic"} {
			s := modest(change)
			part := typical(func(draw int) float64 {
				s.Time, s.Flows = 15*time.Second, []sim.Flow{{}, {CC: cc, Start: time.Duration(draw) * 15 * ms}}
				fair := run(t, s).Flows
				return float64(fair[0].Goodput / (fair[0].Goodput + fair[1].Goodput))
			})
			atLeast(t, name+": the part beside "+cc, part, 0.3)
			atMost(t, name+": the part beside "+cc, part, 0.7)
			s.Flows = []sim.Flow{{Share: "background"}, {CC: cc}}
			atMost(t, name+": the background's share beside "+cc, share(run(t, s).Period, 0), 0.1)
		}
	}
}

func TestRapidTakesLittleFromManyTCPs(t *testing.T) {
	s := modest(func(s *sim.Scenario) { s.Flows = []sim.Flow{{Start: time.Second}} })
	for range 12 {
		s.Flows = append(s.Flows, sim.Flow{CC: "cubic"})
	}
	atMost(t, "the share", share(run(t, s).Period, 0), 0.15)
}

// Flows that keep floors against TCP must not go on to take each other for it.
func TestRapidFlowsCalmDownWhenTCPLeaves(t *testing.T) {
	last := run(t, modest(func(s *sim.Scenario) {
		s.Flows = []sim.Flow{{}, {}, {}, {CC: "cubic", Start: time.Second, Stop: 4 * time.Second}}
		s.Time, s.Interval = 15*time.Second, 5*time.Second
	})).Intervals[2]
	atMost(t, "the queue delay in seconds", last.QueueDelayP95.Seconds(), 0.01)
}

// crowd is so many rapid flows on 50 Mb/s, which start one after another.
func crowd(flows int, apart time.Duration, change func(*sim.Scenario)) sim.Scenario {
	return modest(func(s *sim.Scenario) {
		s.Time, s.Interval = 20*time.Second, 10*time.Second
		for i := range flows {
			s.Flows = append(s.Flows, sim.Flow{Start: time.Duration(i) * apart})
		}
		change(s)
	})
}

// The newcomers keep a queue for seconds, which the earlier flows take for TCP's.
func TestACrowdOfRapidFlowsSharesEqually(t *testing.T) {
	for name, change := range map[string]func(*sim.Scenario){
		"one BDP":       func(*sim.Scenario) {},
		"a deep buffer": func(s *sim.Scenario) { s.Buffer = 600 * units.KB },
		"batches":       func(s *sim.Scenario) { s.Batch = ms },
		"mixed RTTs": func(s *sim.Scenario) {
			for i := range s.Flows {
				s.Flows[i].RTT = time.Duration(15+i*7%45) * ms
			}
		},
	} {
		for _, flows := range []int{6, 16} {
			t.Run(fmt.Sprintf("%d flows with %s", flows, name), func(t *testing.T) {
				t.Parallel()
				var last [5]sim.Period
				for draw := range last {
					last[draw] = run(t, crowd(flows, time.Duration(100+20*draw)*ms, change)).Intervals[1]
				}
				atLeast(t, "Jain's index", typical(func(draw int) float64 { return last[draw].Fairness() }), 0.9)
				atMost(t, "the queue delay in seconds", typical(func(draw int) float64 { return last[draw].QueueDelayP95.Seconds() }), 0.015)
			})
		}
	}
}

// BBR ignores the losses that end a contest with CUBIC, and takes whatever is given up.
func TestRapidHoldsItsShareWhenBBRJoins(t *testing.T) {
	for _, buffer := range []units.Bytes{60 * units.KB, 190 * units.KB} {
		atLeast(t, fmt.Sprint("the share with a buffer of ", buffer), typical(func(draw int) float64 {
			return share(run(t, modest(func(s *sim.Scenario) {
				s.Buffer, s.Time, s.Interval = buffer, 14*time.Second, 7*time.Second
				s.Flows = []sim.Flow{{}, {CC: "bbr", Start: 2*time.Second + time.Duration(draw)*130*ms}}
			})).Intervals[1], 0)
		}), 0.3)
	}
}

// Every ten seconds BBR pauses. Its return must not pass for a link that has slowed.
func TestRapidHoldsItsShareThroughBBRsPause(t *testing.T) {
	atLeast(t, "the share after the pause", typical(func(draw int) float64 {
		return share(run(t, modest(func(s *sim.Scenario) {
			s.Time, s.Interval, s.Seed, s.Batch = 22*time.Second, 11*time.Second, uint64(draw), ms
			s.Sender, s.Flows = sim.Host{Stall: ms, StallEvery: 40 * ms}, []sim.Flow{{}, {CC: "bbr", Start: 100 * ms}}
		})).Intervals[1], 0)
	}), 0.3)
}

// A server that is busy with a hundred clients holds its ACKs for long. That
// must not set a flow's least rate, and leave it slow once the others are done.
func TestNoFlowStaysSlowAfterACrowd(t *testing.T) {
	const crowd = 100
	s := sim.Scenario{Hop: sim.Hop{Rate: 200 * mbps}, RTT: ms, MTU: 1500, Time: 6 * time.Second, Interval: time.Second}
	s.Receiver.Pauses = []sim.Pause{{At: time.Second, For: 400 * ms}, {At: 1500 * ms, For: 800 * ms}}
	for _, last := range []int{50, 57, 99} {
		s.Flows = make([]sim.Flow, crowd)
		for i := range s.Flows {
			if s.Flows[i].Start = time.Duration(i) * ms; i != last {
				s.Flows[i].Stop = 3 * time.Second
			}
		}
		atLeast(t, "the last flow's share", share(run(t, s).Intervals[5], last), 0.85)
	}
}

// The figures are those of Linux's BBR on the same path, through another emulator.
func TestBBRActsAsTheKernelsDoes(t *testing.T) {
	s := sim.Scenario{Hop: sim.Hop{Rate: 100 * mbps, Buffer: 375 * units.KB}, MTU: 1500, Time: 15 * time.Second}
	s.Flows = []sim.Flow{{CC: "bbr"}, {CC: "cubic"}}
	shared := run(t, s)
	atLeast(t, "its goodput beside CUBIC, where Linux has 76 Mb/s", float64(shared.Flows[0].Goodput/mbps), 68)
	atMost(t, "its goodput beside CUBIC, where Linux has 76 Mb/s", float64(shared.Flows[0].Goodput/mbps), 84)
	s.Jitter, s.ReverseJitter, s.Flows = ms, ms, s.Flows[:1]
	atLeast(t, "its queue delay under jitter, where Linux has 30 ms", 1000*run(t, s).QueueDelayP95.Seconds(), 25)
}

// A server bounds the ACKs that a keyless client leaves unanswered, and an honest one has thousands in flight here.
func TestKeylessFlowFillsALongFastPath(t *testing.T) {
	r := run(t, sim.Scenario{Hop: sim.Hop{Rate: 100 * gbps}, RTT: 600 * ms, Time: 6 * time.Second, Interval: 2 * time.Second})
	atLeast(t, "the share once started", share(r.Intervals[2], 0), 0.7)
}
