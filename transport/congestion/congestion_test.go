package congestion_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/congestion"
)

const ms = time.Millisecond

func ExampleNew() {
	_, err := congestion.New("cubic", congestion.Options{Share: congestion.ShareBackground})
	fmt.Println(err)
	// Output: only rapid can run in the background, not cubic
}

// sender drives a controller across one FIFO link, on hosts that the simulator
// does not model: their clocks drift, and they stall or run out of data.
type sender struct {
	congestion.Controller
	path congestion.Path
	rate units.Rate
	rtt  time.Duration
	// before may delay a packet, and after may change its fate.
	before, after func(*congestion.Packet)

	now, linkFree units.Time
	flight        [1 << 14]struct {
		packet [1]congestion.Packet
		acked  units.Time
	}
	next           congestion.Packet
	sent, resolved int
	pace           units.Rate
	queue          time.Duration
}

func newSender(t testing.TB, name string, rate units.Rate, rtt time.Duration) *sender {
	t.Helper()
	controller, err := congestion.New(name, congestion.Options{})
	if err != nil {
		t.Fatal(err)
	}
	nothing := func(*congestion.Packet) {}
	return &sender{
		Controller: controller, rate: rate, rtt: rtt, before: nothing, after: nothing,
		path: congestion.Path{LatestRTT: rtt, MinRTT: rtt, SmoothedRTT: rtt, PacketSize: 9038},
	}
}

func (s *sender) step() {
	p := &s.next
	*p = congestion.Packet{Planned: s.now, Size: s.path.PacketSize, Stamped: true}
	s.before(p)
	for s.resolved < s.sent {
		oldest := &s.flight[s.resolved%len(s.flight)]
		if oldest.acked > p.Planned {
			if s.path.InFlight < s.Window(&s.path) && s.sent-s.resolved < len(s.flight) {
				break
			}
			p.Planned, p.Held = oldest.acked, congestion.LimitWindow
		}
		s.resolved++
		s.path.InFlight -= oldest.packet[0].Size
		s.path.SmoothedRTT += (oldest.acked.Sub(oldest.packet[0].Planned) - s.path.SmoothedRTT) / 8
		s.Resolved(oldest.acked, oldest.packet[:], &s.path)
	}
	s.path.InFlight += p.Size
	p.Sent = p.Planned
	s.pace = s.Sent(p, &s.path)
	s.now = p.Sent.Add(s.pace.TimeFor(p.Size))
	s.queue = max(s.linkFree.Sub(p.Sent), 0)
	s.linkFree = p.Sent.Add(s.queue + s.rate.TimeFor(p.Size))
	p.Arrived = s.linkFree.Add(time.Hour) // the receiver has a clock of its own
	s.after(p)
	slot := &s.flight[s.sent%len(s.flight)]
	slot.packet[0], slot.acked = *p, s.linkFree.Add(s.rtt)
	s.sent++
}

// run returns the share of the link that was used, and the mean queue delay.
func (s *sender) run(d time.Duration) (share float64, queue time.Duration) {
	first := s.sent
	for end := s.now.Add(d); s.now < end; queue += s.queue {
		s.step()
	}
	packets := s.sent - first
	return float64(units.RateOf(units.Bytes(packets)*s.path.PacketSize, d) / s.rate), queue / time.Duration(packets)
}

func TestRapidOnImperfectHostsAndPaths(t *testing.T) {
	const change = units.Time(2 * time.Second)
	drift := func(ppm float64) func(*sender) {
		return func(s *sender) {
			s.after = func(p *congestion.Packet) { p.Arrived += units.Time(float64(p.Sent) * ppm / 1e6) }
		}
	}
	for name, disturb := range map[string]func(*sender){
		"a fast clock":   drift(100),
		"a slow clock":   drift(-100),
		"a slewed clock": drift(5000),
		"stamps from before a step of the clock": func(s *sender) {
			s.after = func(p *congestion.Packet) {
				if p.Sent > change && p.Sent < change.Add(4*ms) {
					p.Arrived = p.Arrived.Add(-time.Hour)
				}
			}
		},
		"a longer route": func(s *sender) {
			s.after = func(p *congestion.Packet) {
				if p.Sent > change {
					p.Arrived, s.rtt = p.Arrived.Add(10*ms), 40*ms
				}
			}
		},
		"a wrong departure stamp": func(s *sender) {
			s.after = func(p *congestion.Packet) {
				if s.sent%5000 == 4999 {
					p.Sent = p.Sent.Add(5 * ms)
				}
			}
		},
		"frequent short stalls": func(s *sender) {
			s.before = func(p *congestion.Packet) {
				if s.sent%100 == 99 {
					p.Planned, p.Held = p.Planned.Add(ms), congestion.LimitHost
				}
			}
		},
		"an outage": func(s *sender) {
			s.after = func(p *congestion.Packet) { p.Lost = p.Sent > change && p.Sent < change.Add(100*ms) }
		},
	} {
		s := newSender(t, "rapid", units.Gbps, 30*ms)
		disturb(s)
		s.run(4 * time.Second)
		if share, queue := s.run(6 * time.Second); share < 0.95 || queue > 3*ms {
			t.Errorf("with %s: %.3f of the link, and a queue of %v", name, share, queue)
		}
	}
}

func TestRapidKeepsItsRateWhileTheApplicationIdles(t *testing.T) {
	s := newSender(t, "rapid", units.Gbps, 30*ms)
	const message = 200
	s.before = func(p *congestion.Packet) {
		if s.sent%message == 0 {
			p.Planned, p.Held = p.Planned.Add(200*ms), congestion.LimitApp
		}
	}
	for i := range 100 {
		s.step()
		begin := s.now
		for range message - 1 {
			s.step()
		}
		ideal := s.rate.TimeFor(message * s.path.PacketSize)
		if took := s.linkFree.Sub(begin); i > 2 && (took > ideal*3/2 || s.queue > ideal/3) {
			t.Fatalf("message %d took %v, not %v, and left a queue of %v", i, took, ideal, s.queue)
		}
	}
}

func TestCubicHasTheAverageWindowOfTheRFC(t *testing.T) {
	for period, want := range map[int]float64{10_000: 187} {
		s := newSender(t, "cubic", 1000*units.Gbps, 100*ms)
		random := rand.New(rand.NewPCG(1, 1))
		s.after = func(p *congestion.Packet) { p.Lost = random.IntN(period) == 0 }
		s.run(60 * time.Second)
		share, _ := s.run(600 * time.Second)
		if got := share * float64(s.rate.BytesIn(s.rtt)/s.path.PacketSize); math.Abs(got/want-1) > 0.15 {
			t.Errorf("one loss in %d: a window of %.0f, want %.0f", period, got, want)
		}
	}
}

func TestRapidRecoversFromALostStart(t *testing.T) {
	s := newSender(t, "rapid", units.Gbps, 50*time.Microsecond)
	s.after = func(p *congestion.Packet) {
		if p.Lost = p.Sent < units.Time(200*ms) && s.sent%7 != 0; p.Lost {
			s.linkFree = s.linkFree.Add(5 * ms) // each loss waits for a tail probe
		}
	}
	s.run(3 * time.Second)
	if share, _ := s.run(time.Second); share < 0.9 {
		t.Errorf("only %.4f of the link", share)
	}
}

// A peer chooses the stamps, so none may break a controller.
func TestNonsenseStampsLeaveAUsableRate(t *testing.T) {
	for _, name := range congestion.Names() {
		for seed := range uint64(24) {
			s, random := newSender(t, name, units.Gbps, time.Duration(1+seed*seed*seed)*time.Microsecond), rand.New(rand.NewPCG(seed, 0))
			mode := 0
			s.after = func(p *congestion.Packet) {
				if random.IntN(300) == 0 {
					mode = random.IntN(9)
					s.path.MaxRate = units.Rate(random.IntN(2)) * units.Mbps
				}
				switch mode {
				case 1:
					p.Arrived = 0
				case 2:
					p.Arrived = units.Time(random.Uint64())
				case 3:
					p.Arrived = -p.Arrived
				case 4:
					p.Sent = 0
				case 5:
					p.Lost = random.IntN(10) > 0
				case 6:
					p.Stamped = false
				case 7:
					s.Stalled(s.now, &s.path)
				}
			}
			for range 3000 {
				if s.step(); !(s.pace > 0) || math.IsInf(float64(s.pace), 0) || s.Window(&s.path) < s.path.PacketSize {
					t.Fatalf("%s, seed %d, mode %d: rate %v, window %v", name, seed, mode, s.pace, s.Window(&s.path))
				}
			}
		}
	}
}

func TestNoAllocationPerPacket(t *testing.T) {
	for _, name := range congestion.Names() {
		s := newSender(t, name, units.Gbps, 10*ms)
		s.run(time.Second)
		if allocs := testing.AllocsPerRun(1, func() { s.run(200 * ms) }); allocs != 0 {
			t.Errorf("%s allocated %v times", name, allocs)
		}
	}
}

func BenchmarkPacket(b *testing.B) {
	for _, name := range []string{"rapid", "cubic"} {
		b.Run(name, func(b *testing.B) {
			s := newSender(b, name, 10*units.Gbps, ms)
			s.path.PacketSize = 1538
			for b.Loop() {
				s.step()
			}
		})
	}
}
