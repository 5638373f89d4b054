package neighbour

import (
	"bytes"
	"net/netip"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/byteclock/byteclock/internal/units"
)

func table(last byte, prefix string) *Table {
	return New(MAC{2, 0, 0, 0, 0, last}, netip.MustParsePrefix(prefix), netip.Addr{})
}

func TestAskingAnsweringAndAgeing(t *testing.T) {
	for _, prefixes := range [][3]string{
		{"10.0.0.1/24", "10.0.0.2/24", "10.0.0.3/24"}, {"fd00::1/64", "fd00::2/64", "fd00::3/64"},
	} {
		a, b, other := table(1, prefixes[0]), table(2, prefixes[1]), table(3, prefixes[2])
		_, known, question := a.Lookup(b.local.Addr(), 0)
		if known || !Concerns(question) || other.Handle(question, 0) != nil {
			t.Fatal("the question is missing, or the wrong host answers")
		}
		if _, _, again := a.Lookup(b.local.Addr(), 1); again != nil {
			t.Error("it asks again at once")
		}
		a.Handle(b.Handle(question, 0), 0)
		if mac, known, _ := a.Lookup(b.local.Addr(), 0); !known || mac != b.mac {
			t.Errorf("the asker has %x", mac)
		}
		if mac, known, _ := b.Lookup(a.local.Addr(), 0); !known || mac != a.mac {
			t.Errorf("the answerer has %x", mac)
		}

		// b's card is replaced. The old address serves until the new one answers.
		version, later := a.Version(), units.Time(time.Minute)
		_, known, question = a.Lookup(b.local.Addr(), later)
		a.Handle(table(9, prefixes[1]).Handle(question, later), later)
		if mac, _, _ := a.Lookup(b.local.Addr(), later); !known || mac[5] != 9 || a.Version() == version {
			t.Errorf("after the change it has %x", mac)
		}
	}
}

func TestPingIsAnswered(t *testing.T) {
	body := gopacket.Payload("\x00\x07\x00\x01 an identifier, a number and data")
	a4, b4, a6, b6 := table(1, "10.0.0.1/24"), table(2, "10.0.0.2/24"), table(1, "fd00::1/64"), table(2, "fd00::2/64")
	echo4 := func(from, to *Table, kind uint8) []byte {
		ip := &layers.IPv4{
			Version: 4, TTL: 64, Protocol: layers.IPProtocolICMPv4,
			SrcIP: from.local.Addr().AsSlice(), DstIP: to.local.Addr().AsSlice(),
		}
		return from.build(to.mac[:], layers.EthernetTypeIPv4, ip, &layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(kind, 0), Id: 7}, body)
	}
	if got := b4.Handle(echo4(a4, b4, layers.ICMPv4TypeEchoRequest), 0); got == nil || !bytes.Equal(got, echo4(b4, a4, layers.ICMPv4TypeEchoReply)) {
		t.Errorf("IPv4: %x", got)
	}
	got := b6.Handle(a6.icmp6(b6.mac[:], a6.local.Addr(), b6.local.Addr(), layers.ICMPv6TypeEchoRequest, body), 0)
	if got == nil || !bytes.Equal(got, b6.icmp6(a6.mac[:], b6.local.Addr(), a6.local.Addr(), layers.ICMPv6TypeEchoReply, body)) {
		t.Errorf("IPv6: %x", got)
	}
}

func TestNextHop(t *testing.T) {
	routed := New(MAC{2}, netip.MustParsePrefix("10.0.0.1/24"), netip.MustParseAddr("10.0.0.254"))
	for to, want := range map[string]string{"10.0.0.7": "10.0.0.7", "10.1.0.7": "10.0.0.254", "fd00::1": ""} {
		if hop, err := routed.NextHop(netip.MustParseAddr(to)); (err != nil) != (want == "") || err == nil && hop.String() != want {
			t.Errorf("%s: got %v, %v", to, hop, err)
		}
	}
	if _, err := table(1, "10.0.0.1/24").NextHop(netip.MustParseAddr("10.1.0.7")); err == nil {
		t.Error("another network is reached with no gateway")
	}
}

func TestTheTableIsBounded(t *testing.T) {
	a, hop := table(1, "10.0.0.1/8"), netip.MustParseAddr("10.1.0.0")
	for range maxEntries + 100 {
		hop = hop.Next()
		a.learn(hop, []byte{2, 0, 0, 0, 0, 2}, true, 0)
	}
	if len(a.entries) != maxEntries {
		t.Errorf("it holds %d", len(a.entries))
	}
}

func FuzzHandle(f *testing.F) {
	tables := []*Table{table(2, "10.0.0.2/24"), table(2, "fd00::2/64")}
	f.Add(table(1, "10.0.0.1/24").question(netip.MustParseAddr("10.0.0.1"), tables[0].local.Addr()))
	f.Add(table(1, "fd00::1/64").question(netip.MustParseAddr("fd00::1"), tables[1].local.Addr()))
	f.Fuzz(func(t *testing.T, frame []byte) {
		for _, table := range tables {
			if !Concerns(frame) {
				return
			}
			if answer := table.Handle(frame, 0); answer != nil && MAC(answer[6:]) != table.mac {
				t.Errorf("the answer is not from us: %x", answer)
			}
		}
	})
}

func TestClaimedRangesAreAnsweredFor(t *testing.T) {
	for _, addrs := range [][5]string{
		{"10.0.0.1/24", "10.0.0.10", "10.0.0.20", "10.0.0.15", "10.0.0.21"}, {"fd00::1/64", "fd00::10", "fd00::20", "fd00::20", "fd00::f"},
	} {
		router, tester := table(1, addrs[0]), New(MAC{2}, netip.Prefix{}, netip.Addr{})
		tester.Claim(netip.MustParseAddr(addrs[1]), netip.MustParseAddr(addrs[2]))
		for addr, want := range map[netip.Addr]bool{netip.MustParseAddr(addrs[3]): true, netip.MustParseAddr(addrs[4]): false} {
			_, _, question := router.Lookup(addr, 0)
			router.Handle(tester.Handle(question, 0), 0)
			if mac, known := router.Known(addr); known != want || want && mac != tester.mac {
				t.Errorf("%v is at %x", addr, mac)
			}
		}
	}
}

func TestTooBigGivesThePathMTU(t *testing.T) {
	router, host := table(1, "10.0.0.1/24"), table(2, "10.0.0.2/24")
	ip := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolICMPv4, SrcIP: []byte{10, 0, 0, 1}, DstIP: []byte{10, 0, 0, 2}}
	host.Handle(router.build(host.mac[:], layers.EthernetTypeIPv4, ip, gopacket.Payload{3, 4, 0, 0, 0, 0, 5, 120}), 0)
	router6, host6 := table(1, "fd00::1/64"), table(2, "fd00::2/64")
	host6.Handle(router6.icmp6(host6.mac[:], router6.local.Addr(), host6.local.Addr(), 2, gopacket.Payload{0, 0, 5, 0, 0x60}), 0)
	if host.PathMTU() != 1400 || host6.PathMTU() != 1280 {
		t.Errorf("IPv4 %d, IPv6 %d", host.PathMTU(), host6.PathMTU())
	}
}
