package passive

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/tcpsim"
	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/units"
)

// scaled is bulk at another capacity, with every time shortened to match.
func scaled(capacity units.Rate, load float64) tcpsim.Config {
	c, faster := bulk(), time.Duration(capacity/(50*units.Mbps))
	c.Return, c.Duration, c.Path.Receiver = c.Return/faster, 2*c.Duration/faster, link.Receiver{}
	c.Path.Hops[0].Rate = 10 * capacity
	hop := &c.Path.Hops[1]
	hop.Rate, hop.Delay, hop.Buffer, hop.Cross.Rate = capacity, c.Return, units.MB/2, capacity*units.Rate(load)
	return c
}

func TestEachDoubtHasItsCause(t *testing.T) {
	untimed := recording{at: atReceiver, noStamps: true}
	writes, idle, paced, short, seldom := scaled(100*units.Mbps, 0), scaled(100*units.Mbps, 0), scaled(100*units.Mbps, 0), bulk(), bulk()
	writes.Burst, writes.MaxRate = 6, 5*units.Mbps
	idle.Path.Hops[1].Buffer = 100 * units.KB
	paced.Burst, paced.MaxRate = 1, 20*units.Mbps
	short.Duration = 60 * time.Millisecond
	seldom.Burst, seldom.MaxRate = 30, 16*units.Mbps
	jittered := scaled(50*units.Mbps, 0)
	jittered.Burst, jittered.MaxRate = 2, 20*units.Mbps
	jittered.Path.Receiver = link.Receiver{Jitter: 3000 * time.Microsecond, Spacing: (50 * units.Mbps).TimeFor(tcpsim.Wire)}
	fast := scaled(2500*units.Mbps, 0.6)
	fast.Burst, fast.Path.Receiver = 2, link.Receiver{Jitter: 2 * time.Microsecond}
	fast.Path.Hops[1].Buffer, fast.Duration = 2*units.MB, 200*time.Millisecond
	dropped, count := recording{at: atReceiver}.segments(t, bulk()), 0
	dropped = slices.DeleteFunc(dropped, func(s segment) bool { count++; return s.payload > 0 && count%100 < 20 })
	for name, c := range map[string]struct {
		segments     []segment
		method, want string
	}{
		"a bulk flow":               {recording{}.segments(t, bulk()), Auto, ""},
		"untimed, filling the link": {untimed.segments(t, idle), Auto, ""},
		"untimed, in 8 kB writes":   {untimed.segments(t, writes), Auto, doubtUntimed},
		"untimed and paced":         {untimed.segments(t, paced), Auto, doubtUntimed},
		"short":                     {recording{}.segments(t, short), Auto, doubtFew},
		"in bursts":                 {recording{}.segments(t, seldom), Auto, doubtSeldom},
		"paced, through jitter":     {recording{at: atReceiver}.segments(t, jittered), Auto, doubtJitter},
		"too fast for its stamps":   {recording{at: atReceiver}.segments(t, fast), Auto, doubtBunched},
		"dropped by tcpdump":        {dropped, Auto, doubtMissing},
		"by a method that is high":  {recording{}.segments(t, scaled(100*units.Mbps, 0.6)), "sabes", doubtMethod},
	} {
		if f := largest(t, c.segments, c.method); f.Doubt != c.want || f.Reliable != (c.want == "") {
			t.Errorf("%s: %v of %v, reliable %v: %q %q", name, f.Available, f.Capacity, f.Reliable, f.Doubt, f.Reason)
		}
	}
}

// Runs of the flow's own packets are too short for the mode, which reads far too low.
func TestExactStampsShowAFastLinksCapacity(t *testing.T) {
	for capacity, r := range map[units.Rate]recording{2500 * units.Mbps: {at: atReceiver}, 10 * units.Gbps: {}} {
		config := scaled(capacity, 0.6)
		config.Burst, config.Path.Hops[1].Buffer = 4, 2*units.MB
		config.Return, config.Path.Hops[1].Delay = config.Return*4, config.Return*4
		config.Duration = 30_000 * capacity.TimeFor(tcpsim.Wire)
		f := largest(t, r.segments(t, config), Auto)
		if near(t, "capacity", f.Capacity, capacity, capacity/50); f.CapacityFrom != FromPairs {
			t.Errorf("at %v it came from the %s", capacity, f.CapacityFrom)
		}
	}
}

func TestReliableFlowsAreRight(t *testing.T) {
	random, reliable, wrong := rand.New(rand.NewPCG(1, 1)), 0, 0
	for range 30 {
		capacity, load := []units.Rate{50e6, 300e6, 1e9, 2.5e9}[random.IntN(4)], 0.8*random.Float64()
		config := scaled(capacity, load)
		config.Path.Seed, config.Burst = random.Uint64(), 1<<random.IntN(6)
		config.Path.Receiver.Jitter = time.Duration(random.IntN(3)) * time.Microsecond
		if random.IntN(3) == 0 {
			config.MaxRate = capacity * units.Rate((1-load)*(0.1+0.8*random.Float64()))
		}
		f := largest(t, recording{at: vantage(random.IntN(2)), noStamps: random.IntN(2) == 0}.segments(t, config), Auto)
		miss := max(math.Abs(float64(f.Capacity/capacity-1)), math.Abs(float64(f.Available/capacity)-(1-load)))
		switch {
		case f.Reliable && miss > 0.1:
			t.Errorf("%v of %v is called reliable on %v at a load of %.2f", f.Available, f.Capacity, capacity, load)
		case f.Reliable:
			reliable++
		case miss > 0.1:
			wrong++
		}
	}
	if reliable < 5 || wrong < 2 {
		t.Errorf("%d reliable flows and %d wrong ones prove too little", reliable, wrong)
	}
}
