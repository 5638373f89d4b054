package edge

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/units"
)

var (
	near = netip.MustParseAddrPort("10.0.0.1:40000")
	far  = netip.MustParseAddrPort("192.0.2.1:443")
)

// handshake opens a connection like the SYN given, and returns an
// acknowledgement from its far end that offers a large window.
func handshake(e *Edge, syn spec, now units.Time) spec {
	syn.flags, syn.window, syn.options = flagSYN, 10000, append(synOptions(7), syn.options...)
	answer := syn
	answer.from, answer.to, answer.flags, answer.ack = syn.to, syn.from, flagSYN|flagACK, syn.seq+1
	e.pass(syn.build(), Up, now)
	e.pass(answer.build(), Down, now.Add(20*ms))
	syn.flags, syn.seq, syn.ack, syn.payload = flagACK, syn.seq+1, answer.seq+1, 1000
	e.pass(syn.build(), Up, now.Add(21*ms))
	answer.flags, answer.seq, answer.ack, answer.window = flagACK, syn.ack, syn.seq+1000, 60000
	return answer
}

// lowered passes a segment from the WAN and reports whether it was changed.
func lowered(e *Edge, s spec, now units.Time) bool {
	frame := s.build()
	e.pass(frame, Down, now)
	return !bytes.Equal(frame, s.build())
}

func TestWhatIsLeftAlone(t *testing.T) {
	for name, c := range map[string]struct {
		syn    spec
		change func(*spec)
		want   bool
	}{
		"an ordinary flow":  {change: func(*spec) {}, want: true},
		"no handshake":      {change: func(s *spec) { s.from = netip.MustParseAddrPort("192.0.2.1:80") }},
		"another VLAN":      {change: func(s *spec) { s.vlans = []uint16{5} }},
		"a small window":    {change: func(s *spec) { s.window = 3 }},
		"a closed window":   {change: func(s *spec) { s.window = 0 }},
		"a reset":           {change: func(s *spec) { s.flags |= flagRST }},
		"a wild number":     {change: func(s *spec) { s.ack += 1 << 20 }},
		"malformed options": {change: func(s *spec) { s.options = []byte{optionSACK, 40} }},
		"a signed flow":     {syn: spec{options: append([]byte{optionMD5, 18}, make([]byte, 16)...)}, change: func(*spec) {}},
	} {
		e := mustNew(t, Config{Capacity: both(testRate)})
		c.syn.from, c.syn.to = near, far
		ack := handshake(e, c.syn, 0)
		c.change(&ack)
		if got := lowered(e, ack, units.Time(41*ms)); got != c.want {
			t.Errorf("%s: changed = %v", name, got)
		}
	}
}

func TestDuplicatesKeepTheirWindowAndSACKExtendsIt(t *testing.T) {
	e := mustNew(t, Config{Capacity: both(testRate)})
	ack := handshake(e, spec{from: near, to: far}, 0)
	window := func(now time.Duration) int {
		var s segment
		frame := ack.build()
		e.tick(units.Time(now))
		e.pass(frame, Down, units.Time(now))
		s.parse(frame, Down)
		return s.window() << 7
	}
	first := window(41 * ms)
	if again := window(60 * ms); again != first {
		t.Errorf("window %d became %d, so the sender would not see a duplicate", first, again)
	}
	ack.options = be.AppendUint32(be.AppendUint32([]byte{optionSACK, 10}, uint32(ack.ack+1000)), uint32(ack.ack+5000))
	if got := window(61 * ms); got < first+4000 {
		t.Errorf("window %d after 4000 bytes arrived out of order; it was %d", got, first)
	}
}

func TestFullTablePassesTrafficAndExpires(t *testing.T) {
	e := mustNew(t, Config{Capacity: both(testRate), MaxFlows: 2, IdleTimeout: time.Minute})
	var now units.Time
	wait := func(d time.Duration) {
		for end := now.Add(d); now < end; {
			now = e.tick(now)
		}
	}
	open := func(port uint16) spec {
		return handshake(e, spec{from: netip.AddrPortFrom(near.Addr(), port), to: far}, now)
	}
	first, _, third := open(1), open(2), open(3)
	if stats := e.Stats(); stats.Tracked != 2 || stats.Refused != 1 || lowered(e, third, now) || !lowered(e, first, now) {
		t.Errorf("want two flows controlled and one passed: %+v", stats)
	}
	first.flags |= flagRST
	lowered(e, first, now)
	if wait(10 * second); e.Stats().Tracked != 1 || !lowered(e, open(4), now) {
		t.Error("a reset did not make room")
	}
	if wait(2 * time.Minute); e.Stats().Tracked != 0 {
		t.Error("idle flows did not expire")
	}
}

func TestReusedPortsStartAfresh(t *testing.T) {
	e := mustNew(t, Config{Capacity: both(testRate)})
	handshake(e, spec{from: near, to: far}, 0)
	ack := handshake(e, spec{from: near, to: far, seq: 1 << 28}, units.Time(30*ms))
	if stats := e.Stats(); !lowered(e, ack, units.Time(70*ms)) || stats.Tracked != 1 || len(stats.Lanes[Up].Flows) != 1 {
		t.Errorf("want one controlled flow: %+v", stats)
	}
}

func TestClassification(t *testing.T) {
	v6 := spec{from: netip.MustParseAddrPort("[fd00::1]:1"), to: netip.MustParseAddrPort("[2001:db8::1]:2")}
	marked := v6
	marked.dscp = 46
	for want, syn := range map[string]spec{
		"marked": marked, "six": v6, "tagged web": {from: near, to: far, vlans: []uint16{9}},
		"default": {from: near, to: far, dscp: 45}, "range": {from: netip.MustParseAddrPort("10.0.0.1:15"), to: far},
	} {
		e := mustNew(t, Config{Classes: []Class{
			{Name: "marked", Share: 0.1, DSCP: []uint8{46}},
			{Name: "six", Share: 0.1, Networks: []netip.Prefix{netip.MustParsePrefix("2001:db8::/32")}},
			{Name: "tagged web", Share: 0.1, VLANs: []uint16{9}, Ports: []PortRange{{443, 443}}},
			{Name: "range", Share: 0.1, Ports: []PortRange{{10, 20}}, Networks: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}},
		}})
		handshake(e, syn, 0)
		if flows := e.Stats().Lanes[Up].Flows; len(flows) != 1 || flows[0].Class != want || flows[0].From != syn.from {
			t.Errorf("want class %q: %+v", want, flows)
		}
	}
}

func TestNoAllocation(t *testing.T) {
	e := mustNew(t, Config{Capacity: both(testRate), Follow: true})
	ack := handshake(e, spec{from: near, to: far}, 0).build()
	data := spec{from: near, to: far, flags: flagACK, seq: 1001, ack: 1, payload: 1000}.build()
	now := units.Time(second)
	if allocs := testing.AllocsPerRun(100, func() {
		now = e.tick(now)
		e.pass(data, Up, now)
		e.pass(ack, Down, now)
	}); allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

// FuzzPass checks that no frame can crash the edge, or have it do more than
// lower a window and keep the checksum as right or wrong as it was.
func FuzzPass(f *testing.F) {
	ack := handshake(mustNew(f, Config{}), spec{from: near, to: far}, 0)
	f.Add(ack.build(), ack.build())
	f.Add(spec{from: near, to: far, flags: flagSYN, seq: 9, window: 65535, options: synOptions(14)}.build(),
		spec{from: far, to: near, flags: flagSYN | flagACK, ack: 10, vlans: []uint16{0}, options: []byte{optionSACK, 10, 9: 1}}.build())
	f.Add([]byte{}, spec{from: netip.MustParseAddrPort("[::1]:1"), to: netip.MustParseAddrPort("[::2]:2"), payload: 5}.build())
	f.Fuzz(func(t *testing.T, up, down []byte) {
		e := mustNew(t, Config{Capacity: both(testRate), MaxFlows: 2})
		handshake(e, spec{from: near, to: far}, 0)
		for i, original := range [][]byte{up, down, up, down} {
			now, frame := units.Time(i+3)*units.Time(10*ms), slices.Clone(original)
			e.tick(now)
			if e.pass(frame, Direction(i%2), now); bytes.Equal(frame, original) {
				continue
			}
			layout, _ := ether.Parse(original)
			at := layout.Transport + 14
			if layout.Protocol != ether.TCP || !bytes.Equal(frame[:at], original[:at]) || !bytes.Equal(frame[at+4:], original[at+4:]) ||
				be.Uint16(frame[at:]) >= be.Uint16(original[at:]) || checksumRest(frame) != checksumRest(original) {
				t.Fatalf("%x became %x", original, frame)
			}
		}
		e.Stats()
	})
}
