package gen

import (
	"bytes"
	"compress/flate"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/layers"
	"pgregory.net/rapid"
)

func TestRangesGiveEveryCombinationInTurn(t *testing.T) {
	rapid.Check(t, func(r *rapid.T) {
		extra := func(name string) int { return rapid.IntRange(0, 3).Draw(r, name) }
		// The first values are just short of a carry.
		f := Flow{From: addr("10.0.255.254"), To: addr("10.9.0.255"), FromPort: 65532, VLAN: 254}
		if rapid.Bool().Draw(r, "IPv6") {
			f.From, f.To = addr("fd00::fffe"), addr("fd01::ffff:fffc")
		} else if rapid.Bool().Draw(r, "smallest") {
			f.Size = 64
		}
		f.Pattern = rapid.SampledFrom([]string{"constant", "imix"}).Draw(r, "pattern")
		f.Payload = rapid.SampledFrom([]string{"zeros", "random"}).Draw(r, "payload")
		f = flow("5G", f)
		f.FromLast, f.ToLast = addrPlus(f.From, uint32(extra("from"))), addrPlus(f.To, uint32(extra("to")))
		f.FromPortLast, f.PortLast, f.VLANLast = f.FromPort+uint16(extra("from port")), f.Port+uint16(extra("port")), f.VLAN+uint16(extra("VLAN"))

		want := map[string]int{}
		for from := f.From; !f.FromLast.Less(from); from = from.Next() {
			for to := f.To; !f.ToLast.Less(to); to = to.Next() {
				for source := int(f.FromPort); source <= int(f.FromPortLast); source++ {
					for port := f.Port; port <= f.PortLast; port++ {
						for vlan := f.VLAN; vlan <= f.VLANLast; vlan++ {
							want[fmt.Sprint(from, to, source, port, vlan)] = 2
						}
					}
				}
			}
		}
		w := newWire()
		if sent := w.run(t, Plan{Flows: []Flow{f}, Count: uint64(2 * len(want))}); sent.Flows[0].Tuples != uint64(len(want)) {
			r.Fatalf("%d tuples, want %d", sent.Flows[0].Tuples, len(want))
		}
		for i, sent := range w.sent {
			p := decode(r, sent.Data)
			from, to := p.NetworkLayer().NetworkFlow().Endpoints()
			udp := p.TransportLayer().(*layers.UDP)
			key := fmt.Sprint(from, to, int(udp.SrcPort), int(udp.DstPort), p.Layer(layers.LayerTypeDot1Q).(*layers.Dot1Q).VLANIdentifier)
			if want[key]--; want[key] != 1-i/(len(w.sent)/2) {
				r.Fatalf("frame %d is %s, out of turn or out of range", i, key)
			}
		}
	})
}

func TestBadRangesAreRefused(t *testing.T) {
	raw, socket := newWire().info, newWire().info
	socket.IO = "udp"
	for want, f := range map[string]Flow{
		"count upwards":    {From: addr("10.0.0.9"), FromLast: addr("10.0.0.1")},
		"one IP version":   {ToLast: addr("fd00::1")},
		"last 32 bits":     {To: addr("fd00::1"), ToLast: addr("fd01::1")},
		"from 1 or more":   {FromPortLast: 9},
		"1 to 4094":        {VLAN: 1, VLANLast: 4095},
		"limit is 1677721": {From: addr("10.0.0.0"), FromLast: addr("10.255.255.255"), VLAN: 1, VLANLast: 2},
		"range of groups":  {To: addr("239.0.0.1"), ToLast: addr("239.0.0.2")},
		"takes a socket":   {FromPort: 1024, FromPortLast: 9000},
	} {
		info := raw
		if strings.Contains(want, "socket") {
			info = socket
		}
		if _, err := New(Plan{Flows: []Flow{flow("1G", f)}}, info); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestSocketsTakeTheSameTurns(t *testing.T) {
	f := flow("1G", Flow{ToLast: addr("10.0.0.4"), FromPort: 7, FromPortLast: 8})
	s := stream{flow: f, ranges: f.ranges(), sources: []int{5, 6}}
	if to, source := s.route(10); to != netip.MustParseAddrPort("10.0.0.3:7447") || source != 6 {
		t.Errorf("packet 10 goes to %v from socket %d", to, source)
	}
	s.flow.PortLast = 7449
	s.ranges = s.flow.ranges()
	if to, source := s.route(14); to != netip.MustParseAddrPort("10.0.0.3:7449") || source != 6 {
		t.Errorf("with a range of ports, packet 14 goes to %v from socket %d", to, source)
	}
}

func TestRandomPayloadsDoNotCompress(t *testing.T) {
	w := newWire()
	w.run(t, Plan{Flows: []Flow{flow("1G", Flow{Payload: "random"})}, Count: 200})
	var packed bytes.Buffer
	packer, _ := flate.NewWriter(&packed, flate.DefaultCompression)
	for _, p := range w.sent {
		_, _ = packer.Write(p.Data)
	}
	if _ = packer.Close(); packed.Len() < 200*1400 {
		t.Errorf("200 frames pack into %d bytes", packed.Len())
	}
}
