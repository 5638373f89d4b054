package passive

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/byteclock/byteclock/cmd/internal/tcpsim"
	"github.com/byteclock/byteclock/internal/capture"
	"github.com/byteclock/byteclock/internal/units"
)

func TestEveryVantageSeesTheSamePath(t *testing.T) {
	for name, r := range map[string]recording{
		"sender":            {},
		"receiver":          {at: atReceiver},
		"midway":            {at: midway},
		"offload and wrap":  {offload: true, initial: math.MaxUint32 - 1e6},
		"IPv6":              {ipv6: true},
		"bare TCP":          {noStamps: true, noSACK: true},
		"microsecond stamp": {at: atReceiver, tick: time.Microsecond},
	} {
		t.Run(name, func(t *testing.T) {
			f := largest(t, r.segments(t, bulk()), Auto)
			if r.ipv6 { // the link carried the same frames, but these say they were 28 bytes longer
				f.Capacity, f.Available = f.Capacity*1538/1566, f.Available*1538/1566
			}
			expectBulk(t, f)
			near(t, "least RTT", f.MinRTT, 10, 0.5)
			near(t, "mean RTT", f.MeanRTT, 21, 4)
			if f.Method != Gap || f.Resent == 0 || len(f.Intervals) < 10 {
				t.Errorf("method %s, %d resent, %d intervals", f.Method, f.Resent, len(f.Intervals))
			}
		})
	}
}

func TestLinkTypesAndSnapLengthsAgree(t *testing.T) {
	segments := recording{offload: true}.segments(t, bulk())
	want := largest(t, segments, Auto)
	for name, f := range map[string]framing{
		"two VLAN tags": {capture.LinkEthernet, "dst---src---\x88\xa8id\x81\x00id\x08\x00"},
		"cooked":        {capture.LinkCooked, "\x00\x04\x00\x01\x00\x06address-\x08\x00"},
		"cooked v2":     {capture.LinkCooked2, "\x08\x00\x00\x00\x00\x00\x00\x02\x00\x01\x04\x06address-"},
		"raw":           {capture.LinkRaw, ""},
		"loopback":      {capture.LinkNull, "\x02\x00\x00\x00"},
	} {
		got := analyze(t, f.file(segments, 200), Auto).Flows[0]
		if got.Via = ""; fmt.Sprint(got) != fmt.Sprint(want) {
			t.Errorf("%s differs from Ethernet: %+v", name, got)
		}
	}
	expectBulk(t, analyze(t, ethernet.file(segments, 54), Auto).Flows[0])
	if r := analyze(t, ethernet.file(segments, 40), Auto); len(r.Flows) > 0 || !strings.Contains(fmt.Sprint(r.Warnings), "-s 128") {
		t.Errorf("with no TCP header: %+v", r)
	}
	if r := analyze(t, (framing{link: 147}).file(segments, 200), Auto); !strings.Contains(fmt.Sprint(r.Warnings), "link type") {
		t.Errorf("with an unknown link type: %+v", r)
	}
}

func TestPartsOfAFlowSuffice(t *testing.T) {
	isData := func(s segment) bool { return s.from.Port() != 80 }
	for _, at := range []vantage{atSender, atReceiver} {
		segments := recording{at: at, offload: true}.segments(t, bulk())
		expectBulk(t, largest(t, segments[len(segments)/3:], Auto))
		oneWay := slices.DeleteFunc(segments, func(s segment) bool { return isData(s) == (at == atSender) })
		f := largest(t, oneWay, Auto)
		if expectBulk(t, f); !math.IsNaN(f.MinRTT) {
			t.Errorf("one direction gave an RTT of %v", f.MinRTT)
		}
	}
}

func TestAQueueFromBeforeTheCaptureIsToldFromNone(t *testing.T) {
	// Bursts of six cross 50 Mb/s every 3 ms. Where the link has idle time, every
	// other burst meets the least delay; in a standing queue the delay wanders.
	for _, c := range []struct {
		idle, midway bool
		method       string
	}{{false, true, Standing}, {true, true, Gap}, {false, false, Gap}} {
		var v view
		memory, random := account{used: new(int)}, rand.New(rand.NewPCG(1, 1))
		v.open(&Options{Method: Auto}, 0, true, &memory)
		for burst := range units.Time(300) {
			sent, wait := burst*3e6, units.Time(random.Int64N(1.4e6))
			if c.idle && burst%2 == 0 {
				wait = 0
			}
			for i := range units.Time(6) {
				v.deliver(delivery{at: sent + 8e6 + wait + i*246_080, bytes: tcpsim.Wire, sent: sent, timed: true}, 0, &memory)
			}
		}
		flow := Flow{Method: Gap}
		if v.judge(v.spans(), c.midway, &flow); flow.Method != c.method || (flow.Reason == "") != (c.method == Standing) {
			t.Errorf("%+v: method %s, reason %q", c, flow.Method, flow.Reason)
		}
	}
}

func TestSteadyLossIsSeenThroughSACK(t *testing.T) {
	config := bulk()
	config.Path.Hops[0].Loss, config.Backoff, config.MaxWindow = 0.04, 1, 60
	expectBulk(t, largest(t, recording{}.segments(t, config), Auto))
}

func TestIntervalsFollowAChange(t *testing.T) {
	light, heavy := bulk(), bulk()
	light.Path.Hops[1].Cross.Rate, heavy.Path.Hops[1].Cross.Rate = 10*units.Mbps, 30*units.Mbps
	first := recording{}.segments(t, light)
	then := recording{initial: first[len(first)-1].ack - 1, begin: 1.1e9}.segments(t, heavy)
	f := largest(t, append(first, then[2:]...), Auto)
	near(t, "before", f.Intervals[6].Available, 40*units.Mbps, 3*units.Mbps)
	near(t, "after", f.Intervals[17].Available, 20*units.Mbps, 3*units.Mbps)
}

// The flow's own rate would be the wrong answer here.
func TestWindowLimitedFlowShowsMoreThanItsOwnRate(t *testing.T) {
	config := bulk()
	config.Burst, config.MaxWindow, config.MaxRate = 2, 100, 0
	config.Return, config.Path.Hops[1].Delay, config.Duration = 100*time.Millisecond, 100*time.Millisecond, 3*time.Second
	f := largest(t, recording{}.segments(t, config), Auto)
	near(t, "own rate", f.Goodput, 5*units.Mbps, 2*units.Mbps)
	expectBulk(t, f)
}

func TestWeakFlowsGiveAReasonAndNoEstimate(t *testing.T) {
	for reason, change := range map[string]func(*tcpsim.Config){
		reasonShort:   func(c *tcpsim.Config) { c.Duration = 15 * time.Millisecond },
		reasonPaced:   func(c *tcpsim.Config) { c.Burst, c.MaxRate = 1, 10*units.Mbps },
		reasonNoQueue: func(c *tcpsim.Config) { c.Burst, c.MaxRate = 40, 8*units.Mbps },
	} {
		config := bulk()
		change(&config)
		for _, method := range Methods {
			f := largest(t, recording{}.segments(t, config), method)
			if f.Reason != reason || !math.IsNaN(float64(f.Available)) || math.IsNaN(float64(f.Capacity)) == (reason == reasonNoQueue) {
				t.Errorf("%s: %v of %v because %q, want %q", method, f.Available, f.Capacity, f.Reason, reason)
			}
		}
	}
}

func TestUntimedArrivalsFallBackOnSABES(t *testing.T) {
	segments := recording{at: atReceiver, noStamps: true}.segments(t, bulk())
	if f := largest(t, segments, Auto); f.Method != "sabes-kde" || !math.IsNaN(f.MeanRTT) {
		t.Errorf("method %s, mean RTT %v", f.Method, f.MeanRTT)
	} else {
		expectBulk(t, f)
	}
	if f := largest(t, segments, Gap); f.Reason != reasonUntimed {
		t.Errorf("gap gave %v because %q", f.Available, f.Reason)
	}
}

func TestFitSeparatesCapacityFromLoad(t *testing.T) {
	var fit gapFit
	for i := range 100 {
		bytes, in := float64(1500*(1+i%7)), float64(1e5*(i%5))
		fit.add(bytes, in, bytes*80+0.4*in+float64(i%3-1)*1e4)
	}
	capacity, spread := fit.capacity()
	near(t, "capacity", capacity, 100*units.Mbps, units.Mbps)
	near(t, "spread", spread, 0.003, 0.002)
}

func TestPortReuseAndDuplicates(t *testing.T) {
	short := bulk()
	short.Duration /= 2
	segments := append(recording{}.segments(t, short), recording{initial: 1 << 30, begin: 2e9}.segments(t, bulk())...)
	var mirrored []segment
	for i, s := range segments {
		s.id = uint16(i + 1)
		mirrored = append(mirrored, s, s)
	}
	plain := analyze(t, ethernet.file(segments, 200), Auto).Flows
	if len(plain) != 2 || plain[0].Bytes <= plain[1].Bytes || plain[0].Start != 2 {
		t.Fatalf("flows: %+v", plain)
	}
	if got := analyze(t, ethernet.file(mirrored, 200), Auto).Flows; fmt.Sprint(got) != fmt.Sprint(plain) {
		t.Errorf("mirrored packets changed the result: %+v", got)
	}
}

func TestCutOffFileWarns(t *testing.T) {
	file := ethernet.file(recording{}.segments(t, bulk()), 200)
	r := analyze(t, file[:len(file)-5], Auto)
	if expectBulk(t, r.Flows[0]); len(r.Warnings) != 1 || !strings.Contains(r.Warnings[0], "cut off") {
		t.Errorf("warnings: %q", r.Warnings)
	}
}

func TestACrowdStaysBoundedAndKeepsTheBulkFlow(t *testing.T) {
	var result Result
	flows := newTable(&Options{Method: Auto, Flows: 3}, &result)
	strangers := 0
	for _, s := range (recording{}).segments(t, bulk()) {
		s.headers = 52
		flows.add(&s, 0)
		for range 5 {
			strangers++
			s.to, s.from, s.payload = netip.MustParseAddrPort("10.1.0.1:9"), netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, byte(strangers >> 8), byte(strangers)}), 9), 1000
			s.flags = flagACK
			for range 8 {
				s.seq += 1000
				flows.add(&s, 0)
			}
		}
		if len(flows.connections) > maxConnections || flows.memory > flowMemory {
			t.Fatalf("%d connections hold %d bytes", len(flows.connections), flows.memory)
		}
	}
	flows.finish()
	if expectBulk(t, result.Flows[0]); flows.evicted == 0 || flows.memory != 0 || len(result.Flows) != 3 || result.FlowCount != strangers+1 {
		t.Errorf("%d evicted, %d bytes left, %d of %d flows kept", flows.evicted, flows.memory, len(result.Flows), result.FlowCount)
	}
}

func TestTimelineKeepsItsSumAsItCoarsens(t *testing.T) {
	line, memory := timeline{step: firstStep}, account{used: new(int)}
	for second := range units.Time(5000) {
		line.slot(second*1e9, &memory).bytes++
	}
	if len(line.slots) > maxSlots || line.total().bytes != 5000 || line.slots[1].bytes != 13 {
		t.Errorf("%d slots of %v hold %v", len(line.slots), line.step, line.total().bytes)
	}
}

func TestScoreboardCountsEachByteOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		base, board, arrived, total := sequence(rapid.Uint32().Draw(t, "base")), scoreboard{}, map[int]bool{}, 0
		memory := &account{used: new(int)}
		board.update(&segment{ack: base}, memory)
		for range 20 {
			ack, start := rapid.IntRange(0, 60).Draw(t, "ack"), rapid.IntRange(61, 90).Draw(t, "start")
			end := start + rapid.IntRange(1, 9).Draw(t, "length")
			for i := range end {
				if i < ack || i >= start {
					arrived[i] = true
				}
			}
			n, _ := board.update(&segment{ack: base + sequence(ack), sacks: [4]block{{base + sequence(start), base + sequence(end)}}, sackCount: 1}, memory)
			if total += n; total != len(arrived) {
				t.Fatalf("counted %d of %d", total, len(arrived))
			}
		}
		if n, _ := board.update(&segment{ack: base + 100}, memory); total+n != 100 || len(board.held) > 0 {
			t.Fatalf("counted %d of 100, and still holds %v", total+n, board.held)
		}
	})
}

func TestPacketsOfAKnownFlowDoNotAllocate(t *testing.T) {
	segments := recording{}.segments(t, bulk())
	file := ethernet.file(segments, 200)
	if n := testing.AllocsPerRun(1, func() { analyze(t, file, "sabes-kde") }); n > 100 {
		t.Errorf("%v allocations for %d packets", n, len(segments))
	}
}

func FuzzAnalyze(f *testing.F) {
	config := bulk()
	config.Duration, config.Path.Hops[0].Loss = 80*time.Millisecond, 0.02
	f.Add(ethernet.file(recording{}.segments(f, config), 200), uint8(0))
	f.Add(ethernet.file(recording{ipv6: true, at: atReceiver}.segments(f, config), 200), uint8(4))
	f.Fuzz(func(t *testing.T, file []byte, method uint8) {
		result, _ := Analyze(bytes.NewReader(file), Options{Method: Methods[int(method)%len(Methods)], Flows: 2})
		for _, flow := range result.Flows {
			if math.IsNaN(float64(flow.Available)) == (flow.Reason == "") || flow.Available < 0 || flow.Available > 1.001*flow.Capacity {
				t.Errorf("%v of %v because %q", flow.Available, flow.Capacity, flow.Reason)
			}
		}
	})
}
