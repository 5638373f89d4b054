//go:build dpdk

package dpdk

import (
	"cmp"
	"strings"
	"testing"
	"time"

	"github.com/byteclock/byteclock/dpdk/internal/fakenic"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// modelRig is a raw port on a made-up NIC in emulated time. The test plays the watcher.
type modelRig struct {
	*Port
	log logbook
}

func newModelRig(t *testing.T, model fakenic.Model, config Config) *modelRig {
	r := new(modelRig)
	model.EmulatedTime = true
	config.EAL, config.Device, config.Raw, config.Log = testEAL, fakenic.Install(model), true, &r.log
	devices, err := startAll([]Config{config})
	if err != nil {
		t.Fatal(err)
	}
	d := devices[0]
	d.emulated = &emulatedTime{sleep: func(span time.Duration) {
		d.advance(d.now().Add(span))
		fakenic.SetTime(d.now())
	}}
	d.sleep(time.Second)
	ports, err := d.run(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	r.Port = ports[0]
	t.Cleanup(func() { _ = r.Close() })
	return r
}

// flow sends ten timed frames a second, with fillers between them, and returns
// what the NIC did after it had started.
func (r *modelRig) flow(span time.Duration) fakenic.Seen {
	d, frames := r.device, make([]packet.Packet, 1)
	step := min(d.plan.Lead/2, watchEvery)
	for now, ticks := time.Duration(0), 0; now < span; now += step {
		if now >= time.Duration(ticks)*watchEvery {
			if ticks%10 == 0 && r.Reserve(frames) == 1 {
				frames[0].Data, frames[0].At = frames[0].Data[:1000], r.Now().Add(d.plan.Lookahead)
				_ = r.Send(frames)
			}
			if ticks++; ticks == 3 {
				fakenic.TakeSeen()
			}
			d.follow()
		}
		d.sleep(step)
		r.step(false)
	}
	return fakenic.TakeSeen()
}

// Each run is long enough for 100 ppm to use up the lead at least twice over.
// The hour is at a rate whose frames a test has the time to send.
func TestTheByteClockFollowsANIC(t *testing.T) {
	for name, c := range map[string]struct {
		model fakenic.Model
		mtu   int
		span  time.Duration
	}{
		"an hour":         {fakenic.Model{Driver: "net_e1000_igb", Rate: 10 * units.Mbps}, 9000, time.Hour},
		"ixgbe":           {fakenic.Model{Driver: "net_ixgbe"}, 1500, 9 * time.Second},
		"the FCS counted": {fakenic.Model{Driver: "net_e1000_em", Rate: units.Gbps, CountsFCS: true}, 1500, 20 * time.Second},
		"mlx5":            {fakenic.Model{Driver: "mlx5_pci", ExactDescriptors: true}, 1500, 9 * time.Second},
	} {
		for _, c.model.SlowBy = range []float64{100e-6, -100e-6} {
			t.Run(name, func(t *testing.T) {
				r := newModelRig(t, c.model, Config{MTU: c.mtu})
				seen, lead := r.flow(c.span), r.device.plan.Lead
				t.Logf("slow by %g: trim %.1f ppm, queue up to %v with a lead of %v", c.model.SlowBy, r.device.trim*1e6, seen.LongestQueue, lead)
				wireTime := cmp.Or(c.model.Rate, 10*units.Gbps).TimeFor(1538 * units.Bytes(seen.Frames))
				if seen.Idles > 0 || r.Info().Underruns > 0 || seen.LongestQueue > lead*3/2 || wireTime < c.span*99/100 {
					t.Errorf("slow by %g: %+v, %+v", c.model.SlowBy, seen, r.Info())
				}
				if said := r.log.String() + strings.Join(r.Notes(), ""); said != "" {
					t.Errorf("it said %q", said)
				}
			})
		}
	}
}

func TestAPortSaysWhenItCannotFollow(t *testing.T) {
	for name, c := range map[string]struct {
		model        fakenic.Model
		span         time.Duration
		pacing, says string
	}{
		"PAUSE is dropped": {fakenic.Model{Driver: "net_ice", DropsPause: true}, 0, "filler-self", ""},
		"dead counters":    {fakenic.Model{Driver: "net_ice", CountsNothing: true}, 0, "timer", "counters did not show"},
		"unknown driver":   {fakenic.Model{Driver: "net_new"}, 0, "timer", "does not show how much"},
		"emulated":         {fakenic.Model{Driver: "net_e1000_em", Instant: true}, 3 * time.Second, "filler-self", "as an emulated NIC does"},
		"far too slow":     {fakenic.Model{Driver: "net_ixgbe", SlowBy: 2e-3}, 30 * time.Second, "filler", "more than 300 ppm off"},
		"dead descriptors": {fakenic.Model{Driver: "mlx5_pci"}, 3 * time.Second, "filler-self", "descriptors do not show"},
	} {
		t.Run(name, func(t *testing.T) {
			c.model.Rate = units.Gbps
			r := newModelRig(t, c.model, Config{})
			r.flow(c.span)
			said := r.log.String() + strings.Join(r.Notes(), "")
			if r.Info().Pacing != c.pacing || !strings.Contains(said, c.says) || (said == "") != (c.says == "") || r.device.trim != 0 {
				t.Errorf("pacing %s, trim %g, and it said %q", r.Info().Pacing, r.device.trim, said)
			}
		})
	}
}
