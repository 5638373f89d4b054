package probe

import (
	"context"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

// coldSwitch stands before the first link. It forwards its first packets at
// about a third of a gigabit, and stalls now and then as it does so.
type coldSwitch struct {
	*Modelled
	random *rand.Rand
	cold   int
}

func (c *coldSwitch) MTU() int { return 1500 }

func (c *coldSwitch) Probe(ctx context.Context, probes []transport.Probe) error {
	sent := make([]units.Time, len(probes))
	var free time.Duration
	for i := range probes {
		sent[i], free = c.Now().Add(probes[i].Offset), max(free, probes[i].Offset)
		if c.cold--; c.cold > 0 && probes[i].Size > listenSize {
			if free += 20 * time.Microsecond; c.random.IntN(60) == 0 {
				free += ms
			}
		}
		probes[i].Offset = free
	}
	err := c.Modelled.Probe(ctx, probes)
	for i := range probes {
		probes[i].Sent = sent[i]
	}
	return err
}

func TestAutoOutlastsAColdSwitch(t *testing.T) {
	for seed, cold := range []int{8_000, 15_000, 22_000, 36_000} {
		hop := link.Hop{Rate: gbps, Delay: 10 * ms, Buffer: 500 * units.KB}
		r := measure(t, &coldSwitch{modelled(t, through(hop), 10*gbps), rand.New(rand.NewPCG(uint64(seed), 0)), cold}, Options{})
		if miss(r.Available, gbps) > 0.1 || r.Elapsed > 2*time.Second {
			t.Errorf("cold for %d packets: %+v after %v", cold, r.Bandwidth, r.Elapsed)
		}
	}
}

func TestALinkThatGetsFasterIsFollowedAndNamed(t *testing.T) {
	path := connect(t, 0, func(r *rough) {
		r.Jitter, r.Cross = ms, link.Cross{Pattern: link.CBR, Rate: 4 * mbps}
		r.Steps = []link.Step{{At: 750 * ms, Rate: 100 * mbps}}
	})
	r := measure(t, path, Options{MaxTime: 3 * time.Second})
	if miss(r.Available, 96*mbps) > 0.1 || r.Low > 38*mbps || r.Reliable || !strings.Contains(strings.Join(r.Notes, " "), "got faster") {
		t.Errorf("%+v, with notes %q", r.Bandwidth, r.Notes)
	}
}

func TestOnlyAFasterLinkIsASpeedUp(t *testing.T) {
	const gap = 100 * time.Microsecond
	capacity := units.RateOf(standardSize, gap)
	// After 300 probes and a pause, 300 more come at another gap.
	for name, c := range map[string]struct {
		pause, gap time.Duration
		want       units.Rate
	}{
		"twice as fast":          {0, gap / 2, 2 * capacity},
		"the rush after a stall": {15 * ms, gap / 2, 0},
		"a shorter route":        {0, gap / 7, 0},
		"a little faster":        {0, gap * 9 / 10, 0},
	} {
		stream := make(train, 600)
		for i := range stream {
			arrived := time.Duration(i) * gap
			if i >= 300 {
				arrived = 300*gap + c.pause + time.Duration(i-300)*c.gap
			}
			stream[i] = estimator.Probe{Arrived: units.Time(arrived), Size: standardSize}
		}
		if got := speedUp(stream, capacity); got != c.want && miss(got, c.want) > 0.001 {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}
