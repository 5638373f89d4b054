package passive

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/tcpsim"
	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/capture"
	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/units"
)

// bulk is a flow through 50 Mb/s, of which 30 are free, with a 10 ms round trip.
func bulk() tcpsim.Config {
	return tcpsim.Config{
		Path: link.Config{Seed: 1, Receiver: link.Receiver{Jitter: 4 * time.Microsecond}, Hops: []link.Hop{
			{Rate: units.Gbps},
			{Rate: 50 * units.Mbps, Delay: 5 * time.Millisecond, Buffer: 100 * units.KB, Cross: link.Cross{Pattern: link.CBR, Rate: 20 * units.Mbps}},
		}},
		Return: 5 * time.Millisecond, Duration: time.Second, Burst: 4, AckEvery: 2, Backoff: 0.7,
	}
}

// vantage is where a capture is taken.
type vantage int

const (
	atSender vantage = iota
	atReceiver
	// midway is past the bottleneck and 2 ms short of the receiver.
	midway
)

// recording says how a simulated flow becomes packets.
type recording struct {
	at            vantage
	ipv6, offload bool
	noStamps      bool
	noSACK        bool
	initial       sequence
	tick          time.Duration
	begin         units.Time
}

func (r recording) segments(t testing.TB, config tcpsim.Config) []segment {
	t.Helper()
	trace, err := tcpsim.Run(config)
	if err != nil {
		t.Fatal(err)
	}
	sender, receiver := netip.MustParseAddrPort("192.0.2.1:40000"), netip.MustParseAddrPort("192.0.2.2:80")
	if r.ipv6 {
		sender, receiver = netip.MustParseAddrPort("[2001:db8::1]:40000"), netip.MustParseAddrPort("[2001:db8::2]:80")
	}
	stamp := func(at units.Time) uint32 { return uint32(at/units.Time(cmp.Or(r.tick, time.Millisecond))) - 300 }
	number := func(n int) sequence { return r.initial + 1 + sequence(n*tcpsim.MSS) }
	var all []segment
	add := func(s segment, p tcpsim.Packet, forward bool) {
		s.from, s.to, s.at = sender, receiver, [...]units.Time{p.Left, p.Arrived, p.Arrived - 2e6}[r.at]
		if !forward {
			s.from, s.to, s.at = receiver, sender, [...]units.Time{p.Arrived, p.Left, p.Left + 2e6}[r.at]
		}
		if r.at != atSender && p.Arrived == units.Never {
			return
		}
		s.at, s.stamped, s.stamp = s.at+r.begin+1e9, !r.noStamps, stamp(p.Left+1e9)
		if last := len(all) - 1; r.offload && s.payload > 0 && all[last].at == s.at && all[last].seq+sequence(all[last].payload) == s.seq {
			all[last].payload += s.payload
			return
		}
		all = append(all, s)
	}
	way := units.Time(config.Return)
	add(segment{flags: flagSYN, seq: r.initial, mss: 1468}, tcpsim.Packet{Left: -2*way - 1, Arrived: -way - 1}, true)
	add(segment{flags: flagSYN | flagACK, ack: number(0), mss: 1468}, tcpsim.Packet{Left: -way, Arrived: -1}, false)
	echo, heard := stamp(1e9-way), 0
	for _, p := range trace.Data {
		for ; heard < len(trace.Acks) && trace.Acks[heard].Arrived <= p.Left; heard++ {
			echo = stamp(trace.Acks[heard].Left + 1e9)
		}
		add(segment{flags: flagACK, seq: number(p.Number), ack: 1, payload: tcpsim.MSS, echo: echo}, p, true)
	}
	for _, p := range trace.Acks {
		s := segment{flags: flagACK, seq: 1, ack: number(p.Number)}
		if p.Held[1] > 0 && !r.noSACK {
			s.sacks[0], s.sackCount = block{number(p.Held[0]), number(p.Held[1])}, 1
		}
		add(s, p, false)
	}
	slices.SortStableFunc(all, func(a, b segment) int { return cmp.Compare(a.at, b.at) })
	return all
}

var be = binary.BigEndian

// encode returns the IP and TCP headers. IPv6 gets an extension header.
func (s segment) encode() []byte {
	tcp := be.AppendUint16(be.AppendUint16(nil, s.from.Port()), s.to.Port())
	tcp = append(be.AppendUint32(be.AppendUint32(tcp, uint32(s.seq)), uint32(s.ack)), 0, s.flags, 255, 255, 0, 0, 0, 0)
	if s.mss > 0 {
		tcp = be.AppendUint16(append(tcp, 2, 4), uint16(s.mss))
	}
	if s.stamped {
		tcp = be.AppendUint32(be.AppendUint32(append(tcp, 1, 1, 8, 10), s.stamp), s.echo)
	}
	if s.sackCount > 0 {
		tcp = be.AppendUint32(be.AppendUint32(append(tcp, 1, 1, 5, 10), uint32(s.sacks[0].start)), uint32(s.sacks[0].end))
	}
	tcp[12] = byte(len(tcp)) << 2
	addresses := append(s.from.Addr().AsSlice(), s.to.Addr().AsSlice()...)
	if s.from.Addr().Is6() {
		ip := append(be.AppendUint16([]byte{0x60, 0, 0, 0}, uint16(8+len(tcp)+s.payload)), 60, 64)
		return slices.Concat(ip, addresses, []byte{ether.TCP, 0, 1, 4, 0, 0, 0, 0}, tcp)
	}
	ip := be.AppendUint16(be.AppendUint16([]byte{0x45, 0}, uint16(20+len(tcp)+s.payload)), s.id)
	return slices.Concat(ip, []byte{0x40, 0, 64, ether.TCP, 0, 0}, addresses, tcp)
}

// framing is a link type and its header for IPv4.
type framing struct {
	link   capture.Link
	header string
}

var ethernet = framing{capture.LinkEthernet, "dst---src---\x08\x00"}

// file returns a pcap file that keeps no payload, and at most snap bytes.
func (f framing) file(segments []segment, snap int) []byte {
	out, _ := binary.Append(nil, be, [6]uint32{0xa1b23c4d, 2<<16 | 4, 0, 0, uint32(snap), uint32(f.link)})
	for _, s := range segments {
		header := []byte(f.header)
		if s.from.Addr().Is6() {
			header = bytes.Replace(header, []byte("\x08\x00"), []byte("\x86\xdd"), 1)
		}
		frame := append(header, s.encode()...)
		kept := min(len(frame), snap)
		for _, field := range [...]int{int(s.at / 1e9), int(s.at % 1e9), kept, len(frame) + s.payload} {
			out = be.AppendUint32(out, uint32(field))
		}
		out = append(out, frame[:kept]...)
	}
	return out
}

func analyze(t testing.TB, file []byte, method string) Result {
	t.Helper()
	result, err := Analyze(bytes.NewReader(file), Options{Method: method, Flows: 10})
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func largest(t testing.TB, segments []segment, method string) Flow {
	t.Helper()
	return analyze(t, ethernet.file(segments, 200), method).Flows[0]
}

func near[T ~float64](t testing.TB, name string, got, want, within T) {
	t.Helper()
	if !(math.Abs(float64(got-want)) <= float64(within)) {
		t.Errorf("%s is %v, want %v ± %v", name, got, want, within)
	}
}

func expectBulk(t testing.TB, f Flow) {
	t.Helper()
	near(t, "capacity", f.Capacity, 50*units.Mbps, 1.5*units.Mbps)
	near(t, "available bandwidth", f.Available, 30*units.Mbps, 2.5*units.Mbps)
}
