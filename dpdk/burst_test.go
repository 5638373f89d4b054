//go:build dpdk

package dpdk

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket/pcapgo"

	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/burst"
	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// rawPort is a Port with none of its work by the burst.
type rawPort interface {
	port.Port
	MAC() net.HardwareAddr
	LocalAddr() netip.AddrPort
}

func generator(t *testing.T, p port.Port, rate string, count uint64, f gen.Flow) *gen.Generator {
	if f.Port, f.DstMAC = 7447, "02:00:00:00:00:02"; !f.To.IsValid() {
		f.To = netip.MustParseAddr("10.0.0.2")
	}
	if err := f.Rate.Set(rate); err != nil {
		t.Fatal(err)
	}
	g, err := gen.New(gen.Plan{Flows: []gen.Flow{f}, Count: count, CatchUp: time.Hour}, p.Info())
	if err != nil {
		t.Fatal(err)
	}
	return g
}

// captured is a generator's frame, with what differs from run to run taken out of it.
type captured struct {
	frame []byte
	// place and due are in bytes and nanoseconds from the run's first frame.
	place, due int
}

func readRuns(t *testing.T, path string) (all []captured) {
	file, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	capture, _ := pcapgo.NewReader(bytes.NewReader(file))
	place, run, start := 0, -1, uint32(0)
	for frame, _, err := capture.ReadPacketData(); err == nil; frame, _, err = capture.ReadPacketData() {
		if layout, isIP := ether.Parse(frame); isIP {
			udp := frame[layout.Transport:]
			if ether.Sum(udp, layout.PseudoSum(frame)) != 0xffff || [2]byte(udp[6:]) == [2]byte{} {
				t.Fatalf("frame %d has a bad checksum: %x", len(all), frame)
			}
			due := binary.BigEndian.Uint32(udp[18:])
			if id := int(binary.BigEndian.Uint16(udp[10:])); id != run {
				place, run, start = 0, id, due
			}
			clear(udp[6:8])
			clear(udp[10:12])
			clear(udp[18:22])
			all = append(all, captured{frame, place, int(due - start)})
		}
		place += len(frame) + 24
	}
	return all
}

// The plans share one port, so each meets the buffers that the last one left.
func TestDealtFramesAreThoseThatGoMakes(t *testing.T) {
	const count = 800
	addr := netip.MustParseAddr
	ranged := gen.Flow{
		From: addr("10.0.255.254"), FromLast: addr("10.1.0.2"), To: addr("10.9.0.255"), ToLast: addr("10.9.1.1"),
		FromPort: 65530, FromPortLast: 65535, PortLast: 7450, VLAN: 255, VLANLast: 256, Size: 64,
	}
	six := gen.Flow{To: addr("fd01::fffe"), ToLast: addr("fd01::1:9"), VLAN: 5, Pattern: "imix"}
	flows := []gen.Flow{
		{Size: 64}, {Size: 1001, Payload: "random"}, {Size: 1200}, {Size: 70, Payload: "random"}, {Size: 85, Copies: 7, FromPort: 9, FromPortLast: 11},
		{Pattern: "imix", Payload: "random"}, ranged, {Size: 1518}, {Size: 1300, Payload: "random", Pattern: "poisson"}, six,
	}
	for lcores, link := range []units.Rate{units.Gbps, 0} {
		var got [2][]captured
		for i := range got {
			path := filepath.Join(t.TempDir(), "sent.pcap")
			p := open(t, "pcap", "tx_pcap="+path, Config{Raw: true, MTU: 1500, LinkRate: link, Lcores: lcores})[0]
			for _, f := range flows {
				used := []port.Port{p, struct{ rawPort }{p}}[i]
				if _, err := generator(t, p, "61kpps", count, f).Run(t.Context(), used, nil); err != nil {
					t.Fatal(err)
				}
				// A starved lcore may outlast the run, and a deck is not replaced while it is in use.
				var left [port.Batch]packet.Departure
				for deadline := time.Now().Add(time.Minute); p.queued != p.retired && time.Now().Before(deadline); time.Sleep(time.Millisecond) {
					_, _, _ = p.Poll(nil, left[:])
				}
			}
			if want := []int{count * (len(flows) - 1), 0}[i]; int(p.queued) != want {
				t.Errorf("%d frames were dealt, want %d", p.queued, want)
			}
			_ = p.Close()
			if got[i] = readRuns(t, path); len(got[i]) != count*len(flows) {
				t.Fatalf("%d frames", len(got[i]))
			}
		}
		for i, dealt := range got[0] {
			made := got[1][i]
			if flows[i/count].Pattern == "poisson" {
				continue // It only dirties buffers from Go.
			}
			if !bytes.Equal(dealt.frame[12:], made.frame[12:]) || max(dealt.place-made.place, made.place-dealt.place, dealt.due-made.due, made.due-dealt.due) > 1 {
				t.Fatalf("link %v, frame %d:\ndealt %x\n made %x", link, i, dealt, made)
			}
		}
	}
}

// The cable's Wire sends on timestamps, which become Host's arrival times.
func TestARunGivesEachFrameItsTimeAndItsDeparture(t *testing.T) {
	r := newRig(t, Config{LinkRate: 10 * units.Gbps, Raw: true})
	card := burst.Card{Length: 60, Gap: 2500.5, Counters: 48, UDPChecksum: 40}
	dealer := r.Wire.Load(&burst.Deck{Cards: []burst.Card{card}, Flows: 1})
	start := r.now.Add(time.Millisecond)
	dealer.Deal(burst.Run{Frames: 50, At: start, Picos: 500, Paced: true, Tag: 149, TimesEach: true})
	if r.Wire.Load(&burst.Deck{Cards: []burst.Card{card}, Flows: 1}) != nil {
		t.Error("a deck was replaced in the middle of a run")
	}
	var left []packet.Departure
	for range 200 {
		r.step()
		_, n, _ := r.Wire.Poll(nil, r.left[:3])
		left = append(left, r.left[:n]...)
	}
	if len(left) != 50 || len(r.arrivals) != 50 || r.Wire.out.Used() != 0 {
		t.Fatalf("%d departures, %d arrivals", len(left), len(r.arrivals))
	}
	for i, arrival := range r.arrivals {
		due := start + units.Time(0.5+float64(i)*card.Gap)
		if arrival.At != due || left[i].Tag != uint64(100+i) || left[i].At < due || left[i].At >= due.Add(tick) || left[i].Spoiled {
			t.Errorf("frame %d, due at %d, came at %d and left as %+v", i, due, arrival.At, left[i])
		}
	}
}

// The second card's gap is the only one that leaves the wire idle.
func TestFramesOfARunKeepTheirBytesWhenTheyGoTogether(t *testing.T) {
	r := newRig(t, Config{LinkRate: 10 * units.Gbps, Raw: true})
	deck := burst.Deck{Flows: 1}
	for _, c := range [][2]int{{60, 0}, {60, 1000}, {60, 0}, {60, 0}, {60, 0}, {101, 0}, {101, 0}, {60, 0}} {
		deck.Cards = append(deck.Cards, burst.Card{Length: c[0], Gap: float64(c[0]+24+c[1]) * 0.8, Counters: 48, UDPChecksum: 40})
	}
	var places []int64
	r.onFrame = func(frame []byte) {
		if !isFiller(frame) {
			places = append(places, r.wireBytes)
		}
	}
	start := r.now.Add(time.Millisecond)
	r.Host.Load(&deck).Deal(burst.Run{Frames: burst.MaxRun, At: start, Paced: true, Tag: burst.MaxRun, TimesEach: true})
	for r.now < start.Add(30*tick) {
		if r.step(); len(r.departures) > 0 && r.departures[len(r.departures)-1].At > r.now.Add(tick) {
			t.Fatalf("at %d the device has a frame that leaves at %d", r.now, r.departures[len(r.departures)-1].At)
		}
	}
	if len(places) != burst.MaxRun || len(r.departures) != burst.MaxRun {
		t.Fatalf("%d frames, %d departures", len(places), len(r.departures))
	}
	for i, nanos := 0, 0.0; i < len(places); i, nanos = i+1, nanos+deck.Cards[i%len(deck.Cards)].Gap {
		if math.Abs(float64(places[i]-places[0])-nanos/0.8) > 0.5 || math.Abs(float64(r.departures[i].At-start)-nanos) > 2 {
			t.Fatalf("frame %d, due after %.1f ns, is at byte %d and left after %v", i, nanos, places[i]-places[0], r.departures[i].At.Sub(start))
		}
	}
}

// stallingPort holds its caller up once, when fillers have begun.
type stallingPort struct {
	*Port
	stall time.Duration
}

func (p *stallingPort) Wait(until units.Time) {
	if p.Port.Wait(until); p.Info().Fillers > 0 {
		time.Sleep(p.stall)
		p.stall = 0
	}
}

func TestTimeThatTheGeneratorSkipsIsNotFilled(t *testing.T) {
	const link, stall = 100 * units.Mbps, 300 * time.Millisecond
	for _, pattern := range []string{"constant", "train"} { // dealt, and made in Go
		path := filepath.Join(t.TempDir(), "sent.pcap")
		p := open(t, "pcap", "tx_pcap="+path, Config{Raw: true, LinkRate: link})[0]
		f := gen.Flow{To: netip.MustParseAddr("10.0.0.2"), Port: 9, DstMAC: "02:00:00:00:00:02", Pattern: pattern}
		_ = f.Rate.Set("10M")
		g, _ := gen.New(gen.Plan{Flows: []gen.Flow{f}, Count: 20}, p.Info())
		sent, err := g.Run(t.Context(), &stallingPort{p, stall}, nil)
		_ = p.Close()
		frames := readRuns(t, path)
		if filled := link.TimeFor(units.Bytes(frames[len(frames)-1].place)); err != nil || sent.Skipped < 0.9*stall.Seconds() || filled > stall*3/4 {
			t.Errorf("%s: the link was busy for %v; %+v, %v", pattern, filled, sent, err)
		}
	}
}

func memifPair(t *testing.T, config Config) (server, client *Port) {
	socket := fmt.Sprintf("socket=%s/m", t.TempDir())
	config.Raw, config.MTU = true, 1500
	server = open(t, "memif", "role=server,"+socket, config)[0]
	return server, open(t, "memif", "role=client,rsize=7,"+socket, config)[0]
}

// The ring is shorter than a run, so the device takes parts of them.
func TestATesterAndASinkCountEveryDealtFrame(t *testing.T) {
	const count = 20000
	far, near := memifPair(t, Config{})
	legs := []gen.Leg{{Generator: generator(t, near, "max", count, gen.Flow{Pattern: "imix", Copies: 3}), Out: near, In: far}}
	outcome, err := new(gen.Tester).Run(t.Context(), legs, nil)
	if err != nil || outcome.Legs[0].Received != count || outcome.Legs[0].Timed != count {
		t.Errorf("%+v, %v", outcome.Legs[0].Delivery, err)
	}

	sent := make(chan gen.Sent)
	g := generator(t, near, "max", count, gen.Flow{Size: 64, Copies: 7})
	go func() {
		result, _ := g.Run(t.Context(), near, nil)
		sent <- result
	}()
	got, err := gen.Sink{Count: count, Duration: time.Minute}.Run(t.Context(), []port.Port{far}, nil)
	flows := (<-sent).Flows
	if err != nil || got.Packets != count || got.Lost+got.Late+got.Duplicates != 0 || len(got.Flows) != len(flows) || far.marks.Position() == 0 {
		t.Fatalf("%+v, %v, %d marks", got, err, far.marks.Position())
	}
	for i, flow := range flows {
		if got.Flows[i].Packets != flow.Packets {
			t.Errorf("sent %+v, received %+v", flow, got.Flows[i])
		}
	}
}

func TestMarksAndFramesKeepTheirOrder(t *testing.T) {
	type sample struct {
		flow, number, due, length int
		whole                     bool
	}
	const sifted = 3 // of four flows
	random := rand.New(rand.NewPCG(1, 2))
	var want []sample
	for s := (sample{length: 60}); len(want) < 20000; {
		byFlow := random.IntN(2) == 0
		for range random.IntN(9) {
			if byFlow {
				s.flow = (s.flow + 1) % (sifted + 1)
			} else {
				s.number++
			}
			s.whole = s.flow == sifted || random.IntN(50) == 0
			want = append(want, s)
		}
		s.number, s.due, s.length = s.number+random.IntN(3)-1, s.due+random.IntN(2), 60+random.IntN(2)
	}
	for lcores := range 2 {
		in, out := memifPair(t, Config{Lcores: lcores})
		sifter := in.Sifter()
		for flow := range uint16(sifted) {
			sifter.Sift([burst.KeyLen]byte{1, 2, 3, 4, 0, byte(flow)}, flow)
		}
		var got []sample
		var batch [port.Batch]packet.Packet
		for sent, deadline := 0, time.Now().Add(30*time.Second); len(got) < len(want) && time.Now().Before(deadline); {
			n := out.Reserve(batch[:min(len(batch), len(want)-sent)])
			for i, s := range want[sent:][:n] {
				frame := batch[i].Data[:s.length]
				clear(frame)
				frame[12], frame[14], frame[23] = 8, 0x45, ether.UDP
				if s.whole && s.flow != sifted {
					frame[20] = 0x20 // a fragment
				}
				copy(frame[42:], []byte{1, 2, 3, 4, 0, byte(s.flow)})
				binary.BigEndian.PutUint64(frame[48:], uint64(s.number)<<32|uint64(s.due))
				batch[i].Data = frame
			}
			_ = out.Send(batch[:n])
			sent += n
			_, _, _ = out.Poll(nil, nil)
			n, _, _ = in.Poll(batch[:5], nil)
			for _, p := range batch[:n] {
				word := func(at int) int { return int(int32(binary.BigEndian.Uint32(p.Data[at:]))) }
				got = append(got, sample{int(p.Data[47]), word(48), word(52), len(p.Data), true})
			}
			for _, m := range sifter.Marks() {
				for i := range int(m.Numbers * m.Flows) {
					got = append(got, sample{int(m.Flow) + i%int(m.Flows), int(int32(m.Number)) + i%int(m.Numbers), int(m.Due), int(m.Length), false})
				}
			}
		}
		if !slices.Equal(got, want) {
			t.Errorf("%d lcores: the %d frames that came are not the %d that were sent", lcores, len(got), len(want))
		}
		_, _ = in.Close(), out.Close()
	}
}
