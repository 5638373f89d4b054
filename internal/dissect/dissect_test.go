package dissect

import (
	"bytes"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/layers"
	"pgregory.net/rapid"

	"github.com/byteclock/byteclock/internal/capture"
	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/frametest"
)

var (
	wraps     = frametest.Wraps(7)
	wrapNames = slices.Sorted(maps.Keys(wraps))
	payload   = bytes.Repeat([]byte("data"), 50)
)

func segment(from, to string) frametest.Packet {
	return frametest.IP(from, to, layers.IPProtocolTCP, &layers.TCP{SrcPort: 1000, DstPort: 80}, payload)
}

func datagram(port layers.UDPPort, data []byte) frametest.Packet {
	return frametest.IP("192.0.2.1", "192.0.2.2", layers.IPProtocolUDP, &layers.UDP{SrcPort: 1000, DstPort: port}, data)
}

func decode(p frametest.Packet) *Frame {
	f := new(Frame)
	f.Ethernet(frametest.Ethernet(p).Data)
	return f
}

func TestAnyStackOpensWholeOrSnapped(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		tcp, udp := segment("2001:db8::1", "2001:db8::2"), datagram(80, payload)
		for _, name := range rapid.SliceOfN(rapid.SampledFrom(wrapNames), 0, 5).Draw(t, "stack") {
			tcp, udp = wraps[name](tcp), wraps[name](udp)
		}
		if f := decode(udp); f.Content != Datagram || !bytes.Equal(f.UDPPayload(), payload) {
			t.Fatalf("UDP is %v, with %q", f.Content, f.UDPPayload())
		}
		frame := frametest.Ethernet(tcp).Data
		var f Frame
		snap := rapid.IntRange(0, len(frame)).Draw(t, "snap")
		f.Decode(capture.LinkEthernet, frame[:snap], len(frame))
		if snap < len(frame)-len(payload)-tcpLen+tcpNeeded {
			if !f.Content.Unopened() {
				t.Fatalf("cut to %d bytes, it is %v", snap, f.Content)
			}
			return
		}
		if from, to := f.Ends(); f.Content != TCP || from.String() != "[2001:db8::1]:1000" || to.String() != "[2001:db8::2]:80" || f.End != len(frame) {
			t.Fatalf("%v from %v to %v, ending at %d of %d", f.Content, from, to, f.End, len(frame))
		}
	})
}

func TestEachNumberMakesARouteOfItsOwnWithoutAllocating(t *testing.T) {
	inner := segment("192.0.2.1", "192.0.2.2")
	if f := decode(inner); f.Route() != (Route{}) || f.Via() != "" {
		t.Errorf("a plain packet went by %v, %q", f.Route(), f.Via())
	}
	for name, wrap := range wraps {
		f, other := decode(wrap(inner)), decode(frametest.Wraps(8)[name](inner))
		if f.Route() == other.Route() || f.Via() == other.Via() {
			t.Errorf("%s: %q and %q share a route", name, f.Via(), other.Via())
		}
		if n := testing.AllocsPerRun(10, func() { f.Ethernet(f.Data); f.Route() }); n != 0 {
			t.Errorf("%s allocates %v times", name, n)
		}
	}
	if got := decode(wraps["VLAN"](wraps["VXLAN"](wraps["IP in IPv4"](inner)))).Via(); got != "VLAN 7, VXLAN 7 from 198.51.100.1 to 198.51.100.2, IP from 198.51.100.1 to 203.0.113.7" {
		t.Error(got)
	}
}

func TestLinkTypes(t *testing.T) {
	snap := "\xaa\xaa\x03\x00\x00\x00\x08\x00"
	wifi := "\x88\x01" + strings.Repeat("a", 22) + "\x00\x00"
	for _, c := range []struct {
		link   capture.Link
		header string
	}{
		{capture.LinkEthernet, "dst---src---\x01\x00" + snap},
		{capture.LinkRaw, ""}, {capture.LinkNull, "\x02\x00\x00\x00"},
		{capture.LinkCooked, "\x00\x04\x00\x01\x00\x06address-\x08\x00"},
		{capture.LinkCooked2, "\x08\x00\x00\x00\x00\x00\x00\x02\x00\x01\x04\x06address-"},
		{capture.LinkPPP, "\xff\x03\x00\x21"}, {capture.LinkPPP, "\x21"}, {capture.LinkHDLC, "\x0f\x00\x08\x00"},
		{capture.LinkPPPoE, "\x11\x00\x00\x01\x00\xf2\x00\x21"},
		{capture.LinkWiFi, wifi + snap}, {capture.LinkRadiotap, "\x00\x00\x08\x00\x00\x00\x00\x00" + wifi + "\x00\x00" + snap},
		{capture.LinkPPI, "\x00\x00\x08\x00\x69\x00\x00\x00" + wifi + snap},
		{capture.LinkNFLog, "\x02\x00\x00\x00\x05\x00\x0a\x00x\x00\x00\x00\xf4\x00\x09\x00"},
	} {
		var f Frame
		frame := append([]byte(c.header), segment("192.0.2.1", "192.0.2.2").Data...)
		f.Decode(c.link, frame, len(frame))
		if etherType, at, _ := f.Carried(); f.Content != TCP || f.Network != len(c.header) || etherType != ether.TypeIPv4 || at != f.Network {
			t.Errorf("link type %d: %v at %d", c.link, f.Content, f.Network)
		}
	}
}

func TestWhatIsNotOpenedIsNamed(t *testing.T) {
	inner := segment("192.0.2.1", "192.0.2.2")
	piece := frametest.Packet{Type: inner.Type, Data: slices.Clone(inner.Data)}
	piece.Data[6] = 0x20
	deepest := inner
	for range MaxDepth - 2 {
		deepest = wraps["VLAN"](deepest)
	}
	ip := func(protocol layers.IPProtocol, data []byte) frametest.Packet {
		return frametest.IP("192.0.2.1", "192.0.2.2", protocol, nil, data)
	}
	for _, c := range []struct {
		packet   frametest.Packet
		name     string
		unopened bool
	}{
		{deepest, "TCP", false},
		{wraps["VLAN"](deepest), "over 32 headers deep", true},
		{wraps["GRE"](piece), "IP fragment", true},
		{ip(layers.IPProtocolESP, payload), "ESP", true},
		{ip(200, payload), "IP protocol 200", true},
		{ip(layers.IPProtocolTCP, payload[:9]), "malformed TCP", true},
		{ip(layers.IPProtocolGRE, []byte{0xb0, 0, 8, 0}), "malformed GRE header", true},
		{ip(layers.IPProtocolICMPv4, append([]byte{3, 1, 0, 0, 0, 0, 0, 0}, inner.Data...)), "TCP quoted in an ICMP error", true},
		{ip(layers.IPProtocolICMPv4, append([]byte{8, 0, 0, 0, 0, 0, 0, 0}, inner.Data...)), "ICMP", false},
		{datagram(51820, payload), "WireGuard", true},
		{frametest.Packet{Type: 0x88b5}, "EtherType 0x88b5", true},
		{wraps["VXLAN"](frametest.Packet{Type: layers.EthernetTypeARP}), "ARP", false},
	} {
		if got := decode(c.packet).Content; got.String() != c.name || got.Unopened() != c.unopened {
			t.Errorf("got %q (unopened: %v), want %q", got, got.Unopened(), c.name)
		}
	}
}

func TestOtherDataOnATunnelsPortIsStillADatagram(t *testing.T) {
	for _, port := range []layers.UDPPort{portVXLAN, portGeneve, portGTP, portL2TP, portMPLS, portGRE} {
		data := append([]byte{0xbc, 1}, make([]byte, 60)...)
		if got := decode(datagram(port, data)).UDPPayload(); !bytes.Equal(got, data) {
			t.Errorf("port %d: %x", port, got)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, name := range wrapNames {
		f.Add(uint16(capture.LinkEthernet), frametest.Ethernet(wraps[name](segment("192.0.2.1", "192.0.2.2"))).Data[:200], uint8(0))
	}
	for _, link := range []capture.Link{capture.LinkCooked, capture.LinkCooked2, capture.LinkPPP, capture.LinkRadiotap, capture.LinkPPI, capture.LinkNFLog, capture.LinkRaw} {
		f.Add(uint16(link), segment("2001:db8::1", "2001:db8::2").Data[:80], uint8(9))
	}
	f.Fuzz(func(t *testing.T, link uint16, data []byte, snapped uint8) {
		var frame Frame
		before := slices.Clone(data)
		frame.Decode(capture.Link(link), slices.Clip(data), len(data)+int(snapped))
		if frame.Content.String() == "" || !bytes.Equal(data, before) || (frame.Via() == "") != (frame.Route() == Route{}) {
			t.Errorf("content %#v by %q, or the frame was changed", frame.Content, frame.Via())
		}
		if frame.UDPPayload(); frame.HasIP {
			frame.Ends()
		}
		if _, at, _ := frame.Carried(); at > len(data) {
			t.Errorf("the payload begins at %d of %d", at, len(data))
		}
		if frame.Content == TCP {
			for range frame.TCPOptions() {
			}
		}
	})
}
