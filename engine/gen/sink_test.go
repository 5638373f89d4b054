package gen

import (
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"pgregory.net/rapid"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// tape is a port on which given frames arrive at their times.
type tape struct {
	*wire
	frames []packet.Packet
}

func newTape(frames []packet.Packet) *tape { return &tape{newWire(), frames} }

func (t *tape) Wait(until units.Time) {
	if len(t.frames) > 0 {
		until = min(until, t.frames[0].At)
	}
	t.wire.Wait(until)
}

func (t *tape) Poll(in []packet.Packet, _ []packet.Departure) (arrived, _ int, _ error) {
	for ; arrived < len(in) && len(t.frames) > 0 && t.frames[0].At <= t.now; arrived++ {
		in[arrived], t.frames = t.frames[0], t.frames[1:]
	}
	return arrived, 0, nil
}

func (t *tape) play(tb testing.TB, s Sink) Received {
	got, err := s.Run(tb.Context(), []port.Port{t}, nil)
	if err != nil {
		tb.Fatal(err)
	}
	return got
}

func recorded(t *testing.T, plan Plan) []packet.Packet {
	w := newWire()
	w.run(t, plan)
	return w.sent
}

func TestASummaryMakesAllLossCount(t *testing.T) {
	const packets = 240
	for _, copies := range []int{1, 60} {
		flows := []Flow{flow("1kpps", Flow{Name: "voice", Copies: copies}), flow("1kpps", Flow{Name: "video", To: ipv6})}
		frames := recorded(t, Plan{Flows: flows, Count: packets, Summary: true})
		for _, summary := range frames[packets:] {
			if decode(t, summary.Data); isMarked(decode(t, summary.Data).TransportLayer().LayerPayload()) || len(summary.Data) > 590 {
				t.Fatalf("a summary is %x", summary.Data)
			}
		}
		perCopy := (len(frames) - packets) / len(summaryTimes)
		rapid.Check(t, func(r *rapid.T) {
			// The device passes only a stretch of the traffic, and the summaries only later.
			from := rapid.IntRange(0, packets).Draw(r, "from")
			to := rapid.IntRange(from, packets).Draw(r, "to")
			resumes := rapid.IntRange(packets, len(frames)-perCopy).Draw(r, "resumes")
			p := newTape(slices.Concat(frames[from:to], frames[resumes:]))
			got := p.play(t, Sink{Count: packets, Duration: time.Minute})
			var lost uint64
			for _, f := range got.Flows {
				lost += f.Lost
			}
			if want := uint64(packets - (to - from)); got.Lost != want || lost != want || !got.EndSeen || got.Other != 0 ||
				got.LossRatio != float64(want)/packets || len(got.Flows) != copies+1 || got.Flows[copies].Name != "video" {
				r.Fatalf("want %d lost, got %+v", want, got)
			}
			if waited := p.now.Sub(frames[len(frames)-1].At); waited > time.Second/2 {
				r.Fatalf("the sink waited for %v", waited)
			}
		})
	}
}

func TestWithoutASummaryTheEndIsUnknown(t *testing.T) {
	frames := recorded(t, Plan{Flows: []Flow{flow("1kpps", Flow{})}, Count: 100})
	p := newTape(slices.Delete(frames, 40, 41))
	if got := p.play(t, Sink{Count: 100, Duration: time.Minute}); got.Lost != 1 || got.EndSeen || p.now.Sub(frames[0].At) > 3*time.Second {
		t.Errorf("after %v: %+v", p.now.Sub(frames[0].At), got.Quality)
	}
}

func TestASinkThatJoinsLateCountsOnlyWhatItCouldSee(t *testing.T) {
	frames := recorded(t, Plan{Flows: []Flow{flow("1kpps", Flow{})}, Count: 100, Summary: true})
	p := newTape(slices.Concat(frames[30:90], frames[100:]))
	p.now = frames[30].At
	if got := p.play(t, Sink{Duration: time.Second}); got.Lost != 10 || !got.EndSeen {
		t.Errorf("%+v", got.Quality)
	}
}

func TestFlowsPastTheLimitAreStillCounted(t *testing.T) {
	var frames []packet.Packet
	for _, copies := range []int{maxFlows, 10} {
		frames = append(frames, recorded(t, Plan{Flows: []Flow{flow("100pps", Flow{Size: 64, Copies: copies, Count: 2})}, Summary: true})...)
	}
	sink := newTally(true, 0)
	last := len(frames) - len(summaryTimes) - 1
	sink.add(slices.Delete(frames, last, last+1))
	if got := sink.result(nil); got.Packets != 2*maxFlows+19 || got.Unlisted != 19 || got.Lost != 1 || got.Other != 0 || len(got.Flows) != maxFlows {
		t.Errorf("%+v, %d unlisted, %d other", got.Quality, got.Unlisted, got.Other)
	}
}

func TestIntervalsGoByArrival(t *testing.T) {
	p := newTape(recorded(t, Plan{Flows: []Flow{flow("1kpps", Flow{})}, Count: 2000}))
	p.stall, p.stallAt = time.Second, p.now.Add(450*time.Millisecond)
	var counts []uint64
	got := p.play(t, Sink{Duration: 1200 * time.Millisecond, Trace: func(i Interval) { counts = append(counts, i.Packets) }})
	if len(counts) != 12 || slices.Max(counts) != 100 || slices.Min(counts[1:]) != 100 || got.Packets != 1198 {
		t.Errorf("%d packets: %v", got.Packets, counts)
	}
}

func inVXLAN(frame []byte) []byte {
	buffer := gopacket.NewSerializeBuffer()
	_ = gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true},
		&layers.Ethernet{SrcMAC: frame[6:12], DstMAC: frame[:6], EthernetType: layers.EthernetTypeIPv4},
		&layers.IPv4{Version: 4, Protocol: layers.IPProtocolUDP, SrcIP: []byte{192, 0, 2, 1}, DstIP: []byte{192, 0, 2, 2}},
		&layers.UDP{SrcPort: 50000, DstPort: 4789}, &layers.VXLAN{ValidIDFlag: true, VNI: 42}, gopacket.Payload(frame))
	return buffer.Bytes()
}

func TestEachFrameIsCountedForWhatItIs(t *testing.T) {
	frames := recorded(t, Plan{Flows: []Flow{flow("1kpps", Flow{Size: 200})}, Count: 10, Summary: true})
	for i := range frames {
		frames[i].Data = inVXLAN(frames[i].Data)
	}
	other := func(size int, rest ...byte) {
		frame := make([]byte, size)
		copy(frame[12:], rest)
		frames = append(frames, packet.Packet{Data: frame, At: frames[len(frames)-1].At.Add(time.Millisecond)})
	}
	other(60, 0x88, 0x08, 0, 1, 0xff, 0xff)
	other(60, 0x88, 0x08, 1, 1)
	other(60, 0x88, 0x08, 0, 1)
	for range 5 {
		other(101, 0x88, 0xcc)
	}
	got := newTape(frames).play(t, Sink{Duration: time.Second})
	if got.Packets != 10 || !got.EndSeen || got.Flows[0].To.Port() != 7447 || got.Flows[0].Via == "" ||
		got.Pauses != 2 || got.Fillers != 1 || got.Other != 5 || !near(got.OtherPPS, 1000, 1e-9) || !near(float64(got.OtherWire), 1e6, 1e-9) {
		t.Errorf("%+v", got)
	}
}

func TestASinkStopsAtItsCount(t *testing.T) {
	frames := recorded(t, Plan{Flows: []Flow{flow("1kpps", Flow{})}, Count: 100, Summary: true})
	for count, ended := range map[uint64]bool{60: false, 100: true} {
		if got := newTape(frames).play(t, Sink{Count: count}); got.Packets != count || got.Lost != 0 || got.EndSeen != ended {
			t.Errorf("%d: %+v", count, got.Quality)
		}
	}
}
