package clock

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// madeUpNIC has a counter whose frequency wanders, read with a delay.
type madeUpNIC struct {
	hertz, wanderPerSecond float64
	start                  uint64
	random                 *rand.Rand
}

func (n *madeUpNIC) ticks(at units.Time) uint64 {
	seconds := float64(at) / 1e9
	return n.start + uint64(n.hertz*seconds*(1+n.wanderPerSecond*seconds/2))
}

// delay is a microsecond or a few, and now and then a stall of milliseconds.
func (n *madeUpNIC) delay() time.Duration {
	if n.random.IntN(20) == 0 {
		return time.Duration(n.random.IntN(9e6))
	}
	return time.Duration(500 + 2000*n.random.ExpFloat64())
}

func TestFitFollowsMadeUpClocks(t *testing.T) {
	for name, nic := range map[string]madeUpNIC{
		"nanoseconds, 100 ppm fast": {hertz: 1e9 * (1 + 100e-6), start: 1.7e18},
		"156.25 MHz, warming up":    {hertz: 156.25e6, wanderPerSecond: 0.2e-6},
		"wrapping":                  {hertz: 1e9 * (1 - 80e-6), start: math.MaxUint64 - 5e9},
	} {
		t.Run(name, func(t *testing.T) {
			nic.random = rand.New(rand.NewPCG(1, 2))
			var fit Fit
			for now := units.Time(0); now < 30e9; now = now.Add(10 * time.Millisecond) {
				// The two ends of a gap are read on either side of a refit.
				const gap = 10 * time.Microsecond
				first := fit.Time(nic.ticks(now))
				fit.Observe(nic.ticks(now), now.Add(nic.delay()))
				if now < 3e9 {
					continue
				}
				second := fit.Time(nic.ticks(now.Add(gap)))
				if offset := first.Sub(now).Abs(); offset > 2*time.Microsecond {
					t.Fatalf("at %v a stamp is %v out", time.Duration(now), offset)
				}
				if wrong := (second.Sub(first) - gap).Abs(); wrong > 10 {
					t.Fatalf("at %v a gap is %v out", time.Duration(now), wrong)
				}
				if back := fit.Time(fit.Ticks(now)); back.Sub(now).Abs() > 7 {
					t.Fatalf("%d goes to ticks and comes back as %d", now, back)
				}
			}
		})
	}
}

func TestFitStartsOverWhenTheCounterIsReset(t *testing.T) {
	var fit Fit
	for now := units.Time(0); now < 4e9; now += 1e7 {
		if fit.Observe(uint64(now%2e9)*2, now); now == 1e7 && fit.Ready() {
			t.Fatal("it is ready after one window")
		}
	}
	if got := fit.Time(3e9); got != 3.5e9 {
		t.Errorf("got %d, want 3.5e9", got)
	}
}

func TestServoKeepsAMadeUpNICFed(t *testing.T) {
	const interval, lead = 10 * time.Millisecond, 100e3
	for _, slowBy := range []float64{-200e-6, -30e-6, 0, 100e-6, 200e-6} {
		servo := Servo{Lead: lead}
		var lag, trim float64
		random := rand.New(rand.NewPCG(3, 4))
		for step := range 2000 {
			lag += (slowBy - trim) * float64(interval)
			if math.Abs(lag) > lead/2 {
				t.Fatalf("a NIC slow by %g trails by %.0f ns at step %d", slowBy, lag, step)
			}
			// Completions are seen late, and one in a hundred much later.
			seen := lag + 1000 + 500*random.Float64()
			if step%100 == 50 {
				seen += 5e6
			}
			trim = servo.Trim(time.Duration(seen), interval)
		}
		if math.Abs(trim-slowBy) > 15e-6 || servo.Lost() {
			t.Errorf("a NIC slow by %g is trimmed by %g", slowBy, trim)
		}
	}
}

// The NIC counts whole frames. Its driver reaches that register two thirds of
// the way through 150 µs of reads, and the reader is often preempted.
func TestACounterHoldsTheLagForAnHour(t *testing.T) {
	const frame, lead = 1538, 100e3
	for _, c := range []struct{ nanosPerByte, slowBy float64 }{{0.8, 100e-6}, {0.8, -100e-6}, {0.08, 100e-6}, {0.08, -100e-6}, {8, -100e-6}} {
		random, servo := rand.New(rand.NewPCG(5, 6)), Servo{Lead: lead}
		var counter Counter
		var lag, trim, worst float64
		for now := 1e9; now < 3601e9; {
			pause, took := 10e6+1e6*random.Float64(), 150e3+10e3*random.Float64()
			read := now + took*2/3
			if random.IntN(10) == 0 {
				stall := 9e6 * random.Float64()
				took, read = took+stall, read+stall*float64(random.IntN(2))
			}
			sent := uint64(read/(c.nanosPerByte*(1+c.slowBy))/frame) * frame
			lag += took * (c.slowBy - trim)
			if seen, interval, ok := counter.Lag(Reading{units.Time(now), units.Time(now + took), sent, 1}, c.nanosPerByte*(1+trim)); ok {
				trim = servo.Trim(seen, interval)
			}
			lag += pause * (c.slowBy - trim)
			now, worst = now+took+pause, max(worst, math.Abs(lag))
		}
		t.Logf("%+v: the worst lag is %.1f µs", c, worst/1e3)
		if worst > lead/2 || servo.Lost() {
			t.Errorf("%+v: the lag reached %.0f ns", c, worst)
		}
	}
}

func TestACounterForgetsTheLagWhenTheLinkIdles(t *testing.T) {
	var counter Counter
	for i := range 20 {
		at, period := units.Time(1+i)*1e7, uint64(i/10)
		lag, _, ok := counter.Lag(Reading{at, at, uint64(at) - period*5e6, period}, 1)
		if lag != 0 || ok != (i > 4 && i != 10) {
			t.Errorf("reading %d gives %v, %v", i, lag, ok)
		}
	}
}

func TestStampsAreBelievedOnlyWhileTheyAgreeWithThePoll(t *testing.T) {
	const epoch = 1.7e18
	random := rand.New(rand.NewPCG(7, 8))
	for name, c := range map[string]struct {
		clock, stamp func(now uint64) uint64
		// from is the first frame that must be believed, or -1 for none.
		from int
	}{
		"one clock":        {func(n uint64) uint64 { return epoch + n }, func(n uint64) uint64 { return epoch + n }, 0},
		"no clock to read": {nil, func(n uint64) uint64 { return n / 4 }, 200},
		"another clock":    {func(n uint64) uint64 { return n }, func(n uint64) uint64 { return epoch + n }, 200},
		"never started":    {nil, func(uint64) uint64 { return 0 }, -1},
		"never written":    {func(n uint64) uint64 { return n }, func(uint64) uint64 { return random.Uint64() }, -1},
	} {
		var stamps Stamps
		for now := units.Time(1e9); now < 2e9 && c.clock != nil; now += 1e7 {
			stamps.Clock.Observe(c.clock(uint64(now)), now)
		}
		for i := range 1000 {
			came := units.Time(2e9 + i*1e6)
			polled := came + units.Time(1000+random.IntN(20e3))
			at, believed := stamps.Time(c.stamp(uint64(came)), came-5000, polled)
			if c.from < 0 && believed || c.from >= 0 && i >= c.from && !believed || !believed && at != polled || at.Sub(came).Abs() > 100*time.Microsecond {
				t.Fatalf("%s: frame %d came at %d, and is put at %d, %v", name, i, came, at, believed)
			}
		}
	}
}

func TestTSCKeepsToTheMonotonicClock(t *testing.T) {
	tsc := Calibrate(func() {})
	time.Sleep(50 * time.Millisecond)
	_, before := readBoth()
	now := tsc.Now()
	_, after := readBoth()
	// DPDK's own frequency would be 150 µs out by now.
	if slack := 20 * time.Microsecond; now < before.Add(-slack) || now > after.Add(slack) {
		t.Errorf("it reads %d between %d and %d", now, before, after)
	}
}
