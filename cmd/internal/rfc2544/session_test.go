package rfc2544

import (
	"bytes"
	"cmp"
	"context"
	"encoding/csv"
	"errors"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/rig"
	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/testbed/device"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	ms   = time.Millisecond
	link = 100 * units.Mbps
)

type modelPort struct{ *device.Port }

func (p modelPort) Info() port.Info {
	return port.Info{IO: "packet", MTU: 1500, LinkRate: link, Stamp: packet.StampSimulated, ReceiveDrops: p.Overflows}
}

func near[N ~float64](got, want N, tolerance float64) bool {
	return math.Abs(float64(got/want)-1) <= tolerance
}

// onModel returns a session that runs in virtual time.
func onModel(d device.Device, h device.Host) *session {
	b := device.New(d, h)
	return &session{
		settings: settings{link: link, resolution: 0.005, full: 800 * ms, brief: 200 * ms, repeats: 1},
		rig: &rig.Rig{
			TX: rig.NewStation("a", modelPort{b.A}, b.A.MAC()), RX: rig.NewStation("b", modelPort{b.B}, b.B.MAC()), Notef: func(string, ...any) {},
		},
		now: func() time.Time { return time.Unix(0, int64(b.A.Now())) }, say: func(progress) {},
	}
}

func (s *session) runSizes(ctx context.Context, text string) (*result, error) {
	flow := gen.Flow{From: netip.MustParseAddr("10.0.0.1"), To: netip.MustParseAddr("10.0.0.2"), Port: 7, Rate: rig.Bits(1)}
	sizes, err := parseSizes(text, &flow)
	if err != nil {
		return nil, err
	}
	return s.run(ctx, flow, sizes)
}

func (s *session) one(t *testing.T, size string) sizeResult {
	t.Helper()
	var log []string
	s.say = func(p progress) { log = append(log, p.String()) }
	t.Cleanup(func() {
		if t.Failed() {
			t.Log("\n" + strings.Join(log, "\n"))
		}
	})
	r, err := s.runSizes(t.Context(), size)
	if err != nil {
		t.Fatal(err)
	}
	return r.Sizes[0]
}

func TestKnownDevicesAreFound(t *testing.T) {
	for name, c := range map[string]struct {
		device.Device
		size  string
		rate  units.Rate
		limit string
		// latency is the least, in microseconds.
		latency float64
	}{
		"shallow queue": {device.Device{Rate: 37e6, Queue: 4, Delay: 2 * ms}, "1518", 37e6, byDevice, 2332.5},
		// It would take 40% more for a whole trial, and lose nothing.
		"deep queue":  {device.Device{Rate: 37e6, Queue: 1000, Delay: 200 * ms}, "1518", 37e6, byDevice, 200332.5},
		"frame bound": {device.Device{PerFrame: 100 * time.Microsecond, Queue: 64}, "512", 532 * 8e4, byDevice, 100},
		"a mix":       {device.Device{Rate: 9e6, Queue: 30}, "imix", 9e6, byDevice, 74.7},
		"wire speed":  {device.Device{Rate: 1e9, Queue: 4}, "1024", link, byLink, 8.35},
	} {
		t.Run(name, func(t *testing.T) {
			got := onModel(c.Device, device.Host{}).one(t, c.size)
			if !near(got.Throughput, c.rate, 0.006) || got.Limit != c.limit || !near(got.Latency.Min, c.latency, 0.01) ||
				!got.IMIX && got.Latency.P50 > got.Latency.Min+100 || got.Repeated > 0 || len(got.Trials) > 7 {
				t.Errorf("%v, limited by the %s, latency %+v, in %d trials", got.Throughput, got.Limit, got.Latency, len(got.Trials))
			}
		})
	}
}

func TestLossCurveAndLongestBurst(t *testing.T) {
	s := onModel(device.Device{Rate: 45e6, Queue: 55}, device.Host{})
	s.withLoss, s.withBurst, s.bidir = true, true, true
	r, err := s.runSizes(t.Context(), "1518")
	if err != nil {
		t.Fatal(err)
	}
	got := r.Sizes[0]
	// Each frame of a burst adds 0.55 of one to the queue.
	if !near(got.Throughput, 45e6, 0.006) || !near(got.Burst.Frames, 101, 0.02) || got.Burst.AtLeast {
		t.Errorf("%v, bursts of %+v", got.Throughput, got.Burst)
	}
	for load := 100.0; load > 0; load -= 10 {
		sent := got.size.pps(link) * load / 100 * s.brief.Seconds()
		want := max(1-45/load-55/sent, 0)
		if ratio, tried := got.lossAt(load); tried != (load >= 30) || tried && math.Abs(ratio-want) > 0.005 {
			t.Errorf("at %v%%: tried %v, lost %v, want %v", load, tried, ratio, want)
		}
	}

	var table, page bytes.Buffer
	if err := errors.Join(r.writeCSV(&table), r.Page().WriteHTML(&page)); err != nil {
		t.Fatal(err)
	}
	rows, err := csv.NewReader(&table).ReadAll()
	if err != nil || len(rows) != 2 || rows[1][slices.Index(rows[0], "loss_ratio_at_40")] != "0" || strings.Count(page.String(), "<svg") != 4 {
		t.Errorf("%v, %v, %d plots", rows, err, strings.Count(page.String(), "<svg"))
	}
}

func TestTheTestersFaultsAreNotChargedToTheDevice(t *testing.T) {
	// every returns a fault that strikes at random, about that often.
	every := func(period time.Duration) func(units.Time) bool {
		random, next := rand.New(rand.NewPCG(1, 2)), units.Time(0)
		return func(now units.Time) bool {
			due := now >= next
			if due {
				next = now.Add(time.Duration(random.ExpFloat64() * float64(period)))
			}
			return due
		}
	}
	// at returns one that strikes at given times from the start.
	at := func(times ...time.Duration) func(units.Time) bool {
		var start units.Time
		return func(now units.Time) bool {
			if start = cmp.Or(start, now); len(times) == 0 || now.Sub(start) < times[0] {
				return false
			}
			times = times[1:]
			return true
		}
	}
	stalls := func(strikes func(units.Time) bool, length time.Duration) func(units.Time) time.Duration {
		return func(now units.Time) time.Duration {
			if strikes(now) {
				return length
			}
			return 0
		}
	}
	for name, host := range map[string]device.Host{
		"short stalls": {Stall: stalls(every(500*ms), 6*ms)},
		"long stalls":  {Stall: stalls(at(350*ms, 2200*ms), time.Second)},
		"no room":      {Overflow: every(700 * ms)},
	} {
		t.Run(name, func(t *testing.T) {
			got := onModel(device.Device{Rate: 37e6, Queue: 4, Delay: ms}, host).one(t, "1518")
			if !near(got.Throughput, 37e6, 0.011) || got.Repeated == 0 || !near(got.Latency.P99, 1332.5, 0.1) {
				t.Errorf("%v, latency %+v, %d trials repeated", got.Throughput, got.Latency, got.Repeated)
			}
			for _, each := range got.Trials {
				if each.Verdict == failed && each.Asked < 37e6 {
					t.Errorf("charged to the device: %+v", each.Reason)
				}
			}
		})
	}
}

func TestARateThatPassesOnlyWithAQueueIsNotTheThroughput(t *testing.T) {
	// The link is 0.2% too fast for the device, and the tester's pauses let it catch up.
	var next units.Time
	pausing := device.Host{Stall: func(now units.Time) time.Duration {
		if now < next {
			return 0
		}
		next = now.Add(190 * ms)
		return 450 * time.Microsecond
	}}
	got := onModel(device.Device{Rate: 99.8e6, Queue: 100}, pausing).one(t, "512")
	if got.Throughput > 99.8e6 || got.Throughput < 99.2e6 || got.Limit != byDevice || got.Latency.P50 > got.Latency.Min+20 {
		t.Errorf("%v, limited by the %s, latency %+v", got.Throughput, got.Limit, got.Latency)
	}

	uneven := device.Device{Queue: 4, Meddle: func(n int, frame []byte) ([][]byte, time.Duration) {
		return [][]byte{frame}, time.Duration(n%5) * 60 * time.Microsecond
	}}
	if got := onModel(uneven, device.Host{}).one(t, "1518"); got.Limit != byLink || !near(got.Throughput, link, 0.001) {
		t.Errorf("a device whose latency varies gave %v, limited by the %s", got.Throughput, got.Limit)
	}
}

func TestASlowTesterSaysSo(t *testing.T) {
	slow := device.Host{PerSend: 240 * time.Microsecond} // about 50 Mb/s
	s := onModel(device.Device{Rate: 90e6, Queue: 4}, slow)
	s.withLoss, s.withBurst = true, true
	if got := s.one(t, "1518"); got.Limit != byTester || !near(got.Throughput, 50e6, 0.06) || got.Burst != nil || !strings.Contains(got.Notes[0], "tester") {
		t.Errorf("%v, limited by the %s: %q", got.Throughput, got.Limit, got.Notes)
	}
	if got := onModel(device.Device{Rate: 20e6, Queue: 20}, slow).one(t, "1518"); got.Limit != byDevice || !near(got.Throughput, 20e6, 0.006) {
		t.Errorf("a slower device gave %v, limited by the %s", got.Throughput, got.Limit)
	}
}

func TestWaitAllowsForASlowDeviceFromTheFirstFrame(t *testing.T) {
	s := onModel(device.Device{Queue: 4, Delay: 3 * time.Second}, device.Host{})
	s.wait = 4 * time.Second
	if got := s.one(t, "1518"); got.Limit != byLink || !near(got.Latency.P50, 3e6, 0.01) {
		t.Errorf("limited by the %s, latency %+v", got.Limit, got.Latency)
	}
}

func TestAllowedLoss(t *testing.T) {
	lossy := device.Device{Rate: 50e6, Queue: 10, Meddle: func(n int, frame []byte) ([][]byte, time.Duration) {
		if n%20 == 19 {
			return nil, 0
		}
		return [][]byte{frame}, 0
	}}
	if got := onModel(lossy, device.Host{}).one(t, "1518"); got.Throughput != 0 || got.Latency != nil || !strings.Contains(got.Notes[0], "--loss") {
		t.Errorf("with none allowed: %v, %q", got.Throughput, got.Notes)
	}
	s := onModel(lossy, device.Host{})
	s.loss = 0.1
	if got := s.one(t, "1518"); !near(got.Throughput, 50e6*0.95/0.9, 0.007) || got.LossRatio > 0.1 {
		t.Errorf("with 10%% allowed: %v, which lost %v", got.Throughput, got.LossRatio)
	}
}

func TestADeviceThatBlocksIsAnError(t *testing.T) {
	for largest, want := range map[int]string{1000: "largest that do are of 1004: the device's MTU is at most 986", 0: "nothing that was sent on a came back on b"} {
		r, err := onModel(device.Device{Queue: 4, Meddle: func(_ int, frame []byte) ([][]byte, time.Duration) {
			if len(frame) > largest {
				return nil, 0
			}
			return [][]byte{frame}, 0
		}}, device.Host{}).runSizes(t.Context(), "1518,1000")
		if err == nil || !strings.Contains(err.Error(), want) || largest > 0 && (r.Sizes[0].Throughput != 0 || r.Sizes[1].Limit != byLink) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestAnInterruptKeepsTheSizesThatAreDone(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	s := onModel(device.Device{Rate: 37e6, Queue: 4}, device.Host{})
	var left []float64
	s.say = func(p progress) {
		if left = append(left, p.Left); p.Size == "1024" {
			cancel()
		}
	}
	r, err := s.runSizes(ctx, "1518,1024")
	if !errors.Is(err, context.Canceled) || len(r.Sizes) != 1 || !near(left[0], 2*r.Seconds, 0.5) || left[len(left)-1] >= left[0] {
		t.Errorf("%v after %.1f s, with %d sizes; left: %v", err, r.Seconds, len(r.Sizes), left)
	}
}
