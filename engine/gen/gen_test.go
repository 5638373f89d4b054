package gen

import (
	"bytes"
	"errors"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"gonum.org/v1/gonum/stat"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

var ipv6 = netip.MustParseAddr("2001:db8::2")

func near(got, want, tolerance float64) bool { return math.Abs(got/want-1) <= tolerance }

// decode fails the test unless gopacket would give the frame the same lengths and checksums.
func decode(t interface{ Fatalf(string, ...any) }, frame []byte) gopacket.Packet {
	decoded := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
	udp := decoded.TransportLayer().(*layers.UDP)
	_ = udp.SetNetworkLayerForChecksum(decoded.NetworkLayer())
	rebuilt := gopacket.NewSerializeBuffer()
	err := gopacket.SerializePacket(rebuilt, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, decoded)
	if err != nil || udp.Checksum != 0 && !bytes.Equal(rebuilt.Bytes(), frame) {
		t.Fatalf("%v\nsent    %x\nrebuilt %x", err, frame, rebuilt.Bytes())
	}
	return decoded
}

func TestFramesAreWhatGopacketWouldBuild(t *testing.T) {
	for _, f := range []Flow{
		{Size: 64}, {Size: 65}, {Size: 69}, {Size: 64, VLAN: 7, DSCP: 46}, {Size: 9018, TTL: 3}, {Pattern: "imix", VLAN: 9},
		{To: ipv6, Size: 80}, {To: ipv6, Size: 1001, VLAN: 4094, DSCP: 63}, {To: ipv6, Pattern: "imix"},
		{Size: 64, Payload: "random"}, {Size: 9017, Payload: "random"}, {To: ipv6, Pattern: "imix", Payload: "random"},
	} {
		w := newWire()
		w.run(t, Plan{Flows: []Flow{flow("1G", f)}, Count: 60})
		for _, sent := range w.sent {
			if decode(t, sent.Data); f.Size != 0 && len(sent.Data)+fcsLen != int(f.Size) {
				t.Fatalf("%+v: sent %x", f, sent.Data)
			}
		}
		if got := w.received().Flows[0]; got.Packets != 60 || got.VLAN != f.VLAN || got.DSCP != f.DSCP || got.To.Port() != 7447 || got.GapError.Max != 0 {
			t.Errorf("%+v: the sink saw %+v", f, got)
		}
	}
}

func TestPatternsKeepTheirRateAndHaveTheirShape(t *testing.T) {
	const mean = 1200.0 // 130-byte frames at 1 Gb/s
	for pattern, c := range map[string]struct {
		tolerance float64
		shaped    func(gaps []float64) bool
	}{
		"constant": {1e-6, func(g []float64) bool { return near(slices.Min(g), mean, 1e-5) && near(slices.Max(g), mean, 1e-5) }},
		"poisson":  {0.02, func(g []float64) bool { return near(stat.StdDev(g, nil), mean, 0.05) && slices.Min(g) >= mean/10-1 }},
		"pareto":   {0.15, func(g []float64) bool { return near(g[0], mean/4, 1e-5) && slices.Max(g) > 20*mean }},
		"chirp":    {1e-3, func(g []float64) bool { return near(g[0]/g[1], 1.2, 1e-4) && near(g[15], g[0], 1e-5) }},
		"train":    {1e-3, func(g []float64) bool { return near(g[0], g[15], 1e-5) && near(g[0]/g[63], 1.15*1.15*1.15, 1e-4) }},
		"imix":     {1e-3, func(g []float64) bool { return near(stat.Mean(g[:12], nil), (7*84+4*614+1538)*8.0/12, 1e-5) }},
	} {
		f := Flow{Pattern: pattern, Size: 130}
		if pattern == "pareto" {
			f.Burst = 3000
		}
		w := newWire()
		sent := w.run(t, Plan{Flows: []Flow{flow("1G", f)}, Count: 19200, Seed: 1})
		var gaps []float64
		for i := range len(w.sent) - 1 {
			gaps = append(gaps, w.gap(i))
		}
		if sent.Packets != 19200 || !near(float64(sent.Wire), 1e9, c.tolerance) || !c.shaped(gaps) {
			t.Errorf("%s: %+v, gaps %v", pattern, sent.Traffic, gaps[:20])
		}
	}
}

func TestManyFlowsShareOneLink(t *testing.T) {
	plan := Plan{Duration: 20 * time.Millisecond}
	for i := range 128 {
		plan.Flows = append(plan.Flows, flow(units.Rate(20e6+float64(i)*4e5).String(), Flow{Size: units.Bytes(500 + 7*i)}))
	}
	w := newWire()
	sent := w.run(t, plan)
	for i := range len(w.sent) - 1 {
		if least := w.info.LinkRate.Nanos(units.Bytes(len(w.sent[i].Data) + 24)); w.gap(i) < least-1 {
			t.Fatalf("frame %d is followed after %v ns but takes %v", i, w.gap(i), least)
		}
	}
	for i, got := range w.received().Flows {
		if got.Packets != sent.Flows[i].Packets || !near(float64(got.Wire), float64(sent.Flows[i].Requested), 0.002) {
			t.Errorf("sent %+v, received %+v", sent.Flows[i], got.Traffic)
		}
	}
}

func TestFlowsInTurnAreNotAddedUp(t *testing.T) {
	const ms = time.Millisecond
	sent := newWire().run(t, Plan{Flows: []Flow{flow("80%", Flow{Duration: ms}), flow("60%", Flow{Start: ms, Duration: ms})}})
	if !near(float64(sent.Requested), 7e9, 0.01) || !near(float64(sent.Wire), 7e9, 0.01) || sent.Shortfall != "" {
		t.Errorf("%+v", sent)
	}
}

func TestMaxFillsASlowLinkAndEndsOnTime(t *testing.T) {
	w := newWire()
	w.info.LinkRate = 10 * units.Mbps
	sent := w.run(t, Plan{Flows: []Flow{flow("max", Flow{Copies: 3})}, Duration: time.Second})
	if !near(float64(sent.Wire), 10e6, 1e-4) || !near(sent.Seconds, 1, 0.002) {
		t.Errorf("%+v", sent)
	}
}

func TestASlowPortIsAShortfall(t *testing.T) {
	w := newWire()
	w.cost = 20 * time.Microsecond
	sent := w.run(t, Plan{Flows: []Flow{flow("100kpps", Flow{Size: 64})}, Duration: 100 * time.Millisecond})
	if !near(sent.PPS, 50e3, 0.001) || !strings.Contains(sent.Shortfall, "50.0%") || !strings.Contains(sent.Shortfall, "port took frames no faster") {
		t.Errorf("%+v", sent)
	}
}

func TestAStuckPortEndsTheRun(t *testing.T) {
	w := newWire()
	w.cost = time.Hour
	g, _ := New(Plan{Flows: []Flow{flow("1G", Flow{})}}, w.info)
	if sent, err := g.Run(t.Context(), w, nil); !errors.Is(err, errStuck) || sent.Packets != 1 {
		t.Errorf("%d packets, error %v", sent.Packets, err)
	}
}

func TestUnderrunsSpoilEachTrainOnce(t *testing.T) {
	w := newWire()
	w.spoil = map[int]bool{3: true, 60: true, 130: true}
	if sent := w.run(t, Plan{Flows: []Flow{flow("1G", Flow{Pattern: "train"})}, Count: 256}); sent.SpoiledTrains != 2 {
		t.Errorf("%d spoiled trains, want 2", sent.SpoiledTrains)
	}
}

func TestRefusalsNameTheLimit(t *testing.T) {
	raw, socket := port.Info{IO: "dpdk", MTU: 1500, LinkRate: 10e9}, port.Info{IO: "udp", MTU: 1500}
	for _, c := range []struct {
		info  port.Info
		flows []Flow
		want  string
	}{
		{raw, []Flow{flow("11G", Flow{})}, "10 Gb/s"},
		{raw, []Flow{flow("15Mpps", Flow{Size: 64})}, "10 Gb/s"},
		{raw, []Flow{flow("6G", Flow{Copies: 2})}, "10 Gb/s"},
		{raw, []Flow{flow("1G", Flow{Size: 1519})}, "MTU of 1500"},
		{raw, []Flow{flow("1G", Flow{Size: 63})}, "64 to 9018"},
		{raw, []Flow{flow("1G", Flow{Size: 64, To: ipv6})}, "smallest is 80"},
		{raw, []Flow{flow("9G", Flow{Pattern: "chirp", Ratio: 1.2})}, "top step"},
		{raw, []Flow{flow("1G", Flow{Pattern: "pareto", Peak: rate("20G")})}, "10 Gb/s"},
		{raw, []Flow{flow("1G", Flow{Pattern: "poison"})}, "poisson"},
		{raw, []Flow{flow("1G", Flow{}), flow("max", Flow{})}, "max"},
		{raw, []Flow{flow("1G", Flow{Replay: "absent.pcap"})}, "absent.pcap"},
		{socket, []Flow{flow("50%", Flow{})}, "--link-rate"},
		{socket, []Flow{flow("1G", Flow{VLAN: 5})}, "VLAN interface"},
	} {
		if _, err := New(Plan{Flows: c.flows}, c.info); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("want %q, got %v", c.want, err)
		}
	}
	for _, f := range []Flow{flow("14.881Mpps", Flow{Size: 64}), flow("100%", Flow{Size: 1522, VLAN: 1}), flow("9G", Flow{Pattern: "chirp"})} {
		if _, err := New(Plan{Flows: []Flow{f}}, raw); err != nil {
			t.Error(err)
		}
	}
}

// cycle makes and measures batches of the smallest frames.
func cycle(tb testing.TB, f Flow) (fill, measure func()) {
	w := newWire()
	f.Size = 64
	g, err := New(Plan{Flows: []Flow{flow("1G", f)}}, w.info)
	if err = errors.Join(err, g.connect(tb.Context(), w)); err != nil {
		tb.Fatal(err)
	}
	m, t := &merger{Generator: g}, newTally(true, 0)
	m.begin(0)
	batch := make([]packet.Packet, port.Batch)
	for i := range batch {
		batch[i].Data = make([]byte, 128)
	}
	return func() { m.fill(batch, 0, 1<<62) }, func() { t.add(batch) }
}

func TestPacketsDoNotAllocate(t *testing.T) {
	fill, measure := cycle(t, Flow{Copies: 8, FromPort: 1, FromPortLast: 9, VLAN: 1, VLANLast: 2, Payload: "random"})
	if allocs := testing.AllocsPerRun(100, func() { fill(); measure() }); allocs != 0 {
		t.Errorf("%v allocations per batch", allocs)
	}
}

func BenchmarkFill(b *testing.B) {
	fill, _ := cycle(b, Flow{})
	for b.Loop() {
		fill()
	}
}

func BenchmarkFillAndMeasure(b *testing.B) {
	fill, measure := cycle(b, Flow{})
	for b.Loop() {
		fill()
		measure()
	}
}

func BenchmarkFillAMillionFlows(b *testing.B) {
	fill, _ := cycle(b, Flow{FromPort: 1024, FromPortLast: 2023, From: addr("10.1.0.0"), FromLast: addr("10.1.3.231")})
	for b.Loop() {
		fill()
	}
}
