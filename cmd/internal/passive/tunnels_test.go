package passive

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/byteclock/byteclock/internal/frametest"
)

func plain(p frametest.Packet) frametest.Packet { return p }

// carried is a connection's packets, each direction under its own headers.
type carried struct{ forward, back frametest.Wrap }

// interleave records the same segments once for each way of carrying them.
func interleave(segments []segment, ways ...carried) []byte {
	var records []frametest.Record
	for _, s := range segments {
		for _, way := range ways {
			wrap := way.forward
			if s.from.Port() == 80 {
				wrap = way.back
			}
			inner := frametest.Packet{Type: layers.EthernetTypeIPv4, Data: append(s.encode(), make([]byte, s.payload)...)}
			records = append(records, frametest.Record{At: time.Duration(s.at), Frame: frametest.Ethernet(wrap(inner)).Data})
		}
	}
	return frametest.Capture(layers.LinkTypeEthernet, 256, records...)
}

func TestFlowsInTunnelsAreWholeAndApart(t *testing.T) {
	config := bulk()
	config.Duration = 50 * time.Millisecond
	segments := recording{}.segments(t, config)
	want := analyze(t, interleave(segments, carried{plain, plain}), Auto).Flows[0]
	one, two, three, four := frametest.Wraps(1), frametest.Wraps(2), frametest.Wraps(3), frametest.Wraps(4)
	cases := map[string][]carried{
		"a label each way":  {{one["MPLS"], two["MPLS"]}, {three["MPLS"], four["MPLS"]}},
		"a tunnel each way": {{one["GTP-U"], two["GTP-U"]}, {three["GTP-U"], four["GTP-U"]}},
		"one way tagged":    {{plain, one["VLAN"]}, {two["VLAN"], two["VLAN"]}},
		"the other way":     {{one["VLAN"], plain}, {two["VLAN"], two["VLAN"]}},
	}
	for name := range one {
		cases[name] = []carried{{one[name], one[name]}, {two[name], two[name]}}
	}
	for name, ways := range cases {
		r := analyze(t, interleave(segments, ways...), Auto)
		if len(r.Flows) != 2 || r.Flows[0].Via == r.Flows[1].Via || r.TCPPackets != 2*len(segments) || r.Warnings != nil {
			t.Fatalf("%s: %+v", name, r)
		}
		for _, f := range r.Flows {
			if f.Via = ""; fmt.Sprint(f) != fmt.Sprint(want) {
				t.Errorf("%s:\n%+v, want\n%+v", name, f, want)
			}
		}
	}
}

func TestEveryPacketIsAccountedFor(t *testing.T) {
	var records []frametest.Record
	add := func(count int, p frametest.Packet) {
		records = append(records, slices.Repeat([]frametest.Record{{Frame: frametest.Ethernet(p).Data}}, count)...)
	}
	add(3, frametest.IP("192.0.2.1", "192.0.2.2", layers.IPProtocolESP, nil, nil))
	add(2, frametest.Packet{Type: layers.EthernetTypeARP})
	add(1, frametest.IP("192.0.2.1", "192.0.2.2", layers.IPProtocolTCP, &layers.TCP{}, nil))
	for i := range 2 * maxShares {
		add(1, frametest.Packet{Type: layers.EthernetType(0x7000 + i)})
	}
	r := analyze(t, frametest.Capture(layers.LinkTypeEthernet, 256, records...), Auto)
	if r.TCPPackets != 1 || r.UnopenedPackets != 43 || r.Other.String() != "ARP (2)" || len(r.Unopened) != maxShares ||
		!strings.Contains(r.Warnings[0], "ESP (3), EtherType 0x7000 (1)") || !strings.HasSuffix(r.Warnings[0], "other kinds (22)") {
		t.Errorf("%+v", r)
	}
}
