package replay

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/byteclock/byteclock/internal/dissect"
	"github.com/byteclock/byteclock/internal/frametest"
)

const ms = time.Millisecond

var (
	wraps  = frametest.Wraps(7)
	dpdk   = Port{MTU: 1500, TagRoom: 32}
	kernel = Port{MTU: 1500, TagRoom: 4, Dot1QOnly: true}
	ends   = [][2]string{{"192.0.2.1", "192.0.2.2"}, {"2001:db8::1", "2001:db8::2"}}
)

func payload(size int) []byte {
	data := make([]byte, size)
	for i := range data {
		data[i] = byte(i % 251)
	}
	return data
}

func tcp(end [2]string, header layers.TCP, data []byte) frametest.Packet {
	header.SrcPort, header.DstPort = 1000, 80
	return frametest.IP(end[0], end[1], layers.IPProtocolTCP, &header, data)
}

func udp(end [2]string, data []byte) frametest.Packet {
	return frametest.IP(end[0], end[1], layers.IPProtocolUDP, &layers.UDP{SrcPort: 1000, DstPort: 53}, data)
}

func file(snap int, packets ...frametest.Packet) []byte {
	var records []frametest.Record
	for i, p := range packets {
		records = append(records, frametest.Record{At: time.Duration(i) * ms, Frame: frametest.Ethernet(p).Data})
	}
	return frametest.Capture(layers.LinkTypeEthernet, snap, records...)
}

const whole = 1 << 18

// play returns the frames as they would be sent, and all notes.
func play(t testing.TB, file []byte, options Options, port Port) (frames []Frame, said string) {
	t.Helper()
	r, err := Read(bytes.NewReader(file), options)
	if err != nil {
		t.Fatal(err)
	}
	notes, err := r.Fit(port, func(f Frame) {
		f.Data = padded(slices.Clone(f.Data), f.Length)
		frames = append(frames, f)
	})
	if err != nil {
		t.Fatal(err)
	}
	return frames, fmt.Sprint(r.Notes, r.Steps, notes)
}

func lengths(frames []Frame) (all []int) {
	for _, f := range frames {
		all = append(all, f.Length)
	}
	return all
}

// withFirstIDs undoes the counting of IPv4 identifications, which the encoder
// does not do, and fails if they do not count.
func withFirstIDs(t *testing.T, frame []byte, index int) []byte {
	var f dissect.Frame
	f.Ethernet(frame)
	for _, h := range f.Headers() {
		if ip := frame[h.Offset:]; h.Kind == dissect.IPv4 {
			before := be16(ip[10:])
			if setChecksum(ip[:ipv4Len], 10, 0); be16(ip[10:]) != before || int(be16(ip[4:])) != 100+index {
				t.Errorf("frame %d has the header %x", index, ip[:ipv4Len])
			}
			put16(ip[4:], 100)
			setChecksum(ip[:ipv4Len], 10, 0)
		}
	}
	return frame
}

// gopacket encodes each piece afresh, lengths and checksums included.
func TestLargeSegmentsBecomeWhatTheSenderWouldHaveSent(t *testing.T) {
	const mss = 1200
	all := maps.Clone(wraps)
	all["plain"] = func(p frametest.Packet) frametest.Packet { return p }
	for name, wrap := range all {
		for _, end := range ends {
			data := payload(3*mss + 7)
			syn := layers.TCP{SYN: true, Options: []layers.TCPOption{{OptionType: layers.TCPOptionKindMSS, OptionData: []byte{mss >> 8, mss & 0xff}}}}
			recorded := file(whole, wrap(tcp(end, syn, nil)), wrap(tcp(end, layers.TCP{Seq: 1<<32 - 5, CWR: true, PSH: true, FIN: true}, data)))
			frames, _ := play(t, recorded, Options{Contents: true}, Port{MTU: 9000})
			sizes, _ := play(t, recorded, Options{}, Port{MTU: 9000})
			if len(frames) != 5 || !slices.Equal(lengths(frames), lengths(sizes)) || frames[1].Wait != ms || frames[2].Wait != 0 {
				t.Fatalf("%s: frames of %v, or without contents %v", name, lengths(frames), lengths(sizes))
			}
			for i, part := range slices.Collect(slices.Chunk(data, mss)) {
				want := frametest.Ethernet(wrap(tcp(end, layers.TCP{Seq: uint32(i*mss - 5), CWR: i == 0, PSH: i == 3, FIN: i == 3}, part))).Data
				if got := withFirstIDs(t, frames[1+i].Data, i); !bytes.Equal(got, want) {
					t.Errorf("%s from %s, frame %d begins\n%x, want\n%x", name, end[0], i, got[:min(len(got), 160)], want[:min(len(want), 160)])
				}
			}
		}
	}
}

func TestASnappedSegmentIsSplitAtTheMTUWithZeros(t *testing.T) {
	frames, said := play(t, file(54, tcp(ends[0], layers.TCP{}, payload(3000))), Options{Contents: true}, kernel)
	want := frametest.Ethernet(tcp(ends[0], layers.TCP{Seq: 2920}, make([]byte, 80))).Data
	if !slices.Equal(lengths(frames), []int{1514, 1514, 134}) || !bytes.Equal(withFirstIDs(t, frames[2].Data, 2), want) || !strings.Contains(said, "into 3 frames") {
		t.Errorf("%v, %s", lengths(frames), said)
	}
}

func TestLinuxsSegmentsAbove64kBLoseTheirJumboOption(t *testing.T) {
	small := tcp(ends[1], layers.TCP{}, nil)
	big := slices.Concat(small.Data[:4], []byte{0, 0, 0}, small.Data[7:40], []byte{6, 0, 0xc2, 4, 0, 1, 0x19, 0x5c}, small.Data[40:], payload(50*1440))
	frames, _ := play(t, file(whole, frametest.Packet{Type: small.Type, Data: big}), Options{Contents: true}, kernel)
	if want := frametest.Ethernet(tcp(ends[1], layers.TCP{}, payload(1440))).Data; len(frames) != 50 || !bytes.Equal(frames[0].Data, want) {
		t.Errorf("%d frames, the first beginning %x", len(frames), frames[0].Data[:80])
	}
}

func TestFullSizeFramesWithTagsLabelsAndTrailers(t *testing.T) {
	full := tcp(ends[0], layers.TCP{}, payload(1460))
	recorded := file(whole, wraps["VLAN"](full), wraps["QinQ"](wraps["VLAN"](full)), wraps["MPLS"](full), frametest.Packet{Type: full.Type, Data: append(slices.Clone(full.Data), "fcs!"...)})
	for _, c := range []struct {
		contents bool
		port     Port
		want     []int
		note     string
	}{
		{true, dpdk, []int{1518, 1522, 1522, 1514}, "[][]"},
		{false, kernel, []int{1514, 1514, 1514, 1514}, "shortened 3 frames"},
		{true, kernel, []int{1518, 1514, 70, 1514, 70, 1514}, "with an MTU of 1508"},
	} {
		if frames, said := play(t, recorded, Options{Contents: c.contents}, c.port); !slices.Equal(lengths(frames), c.want) || !strings.Contains(strings.ReplaceAll(said, "] [", "]["), c.note) {
			t.Errorf("%+v: %v, %s", c, lengths(frames), said)
		}
	}
}

func TestLargeDatagramsBecomeFragments(t *testing.T) {
	for i, end := range ends {
		packet, header := udp(end, payload(4000)), []int{20, 48}[i]
		frames, said := play(t, file(whole, packet, frametest.Packet{Type: 0x88b5, Data: payload(2000)}), Options{Contents: true}, kernel)
		// Cutting them again must give fragments of the same packet.
		var records []frametest.Record
		for _, f := range frames {
			records = append(records, frametest.Record{Frame: f.Data})
		}
		again, _ := play(t, frametest.Capture(layers.LinkTypeEthernet, whole, records...), Options{Contents: true}, Port{MTU: 1280})
		for _, pieces := range [][]Frame{frames, again} {
			var joined []byte
			for n, f := range pieces {
				ip := f.Data[14:]
				offset, more, length := int(be16(ip[6:])&0x1fff)*8, ip[6]&0x20 != 0, int(be16(ip[2:]))
				if i == 1 {
					offset, more, length = int(be16(ip[42:])&^7), ip[43]&1 != 0, int(be16(ip[4:]))+40
				}
				if offset != len(joined) || more != (n < len(pieces)-1) || length != len(ip) || i == 1 && (ip[6] != 44 || ip[40] != 17) {
					t.Errorf("fragment %d begins %x", n, ip[:header])
				}
				joined = append(joined, ip[header:]...)
			}
			if !bytes.Equal(joined, packet.Data[20+20*i:]) || len(frames) != 3 || len(again) != 5 || !strings.Contains(said, "left out 1 frame") {
				t.Errorf("%v join to %d bytes; %s", lengths(pieces), len(joined), said)
			}
		}
	}
}

func TestChecksumsLeftToTheNICAreFinishedAndWrongOnesKept(t *testing.T) {
	good := tcp(ends[0], layers.TCP{}, payload(100))
	for field, want := range map[int]int{0xc000 + 0x0201 + 0xc000 + 0x0202 + 6 + 120 - 0xffff: int(be16(good.Data[36:])), 0xbad: 0xbad} {
		p := frametest.Packet{Type: good.Type, Data: slices.Clone(good.Data)}
		put16(p.Data[36:], field)
		if frames, _ := play(t, file(whole, p), Options{Contents: true}, kernel); int(be16(frames[0].Data[50:])) != want {
			t.Errorf("%#x became %#x, want %#x", field, be16(frames[0].Data[50:]), want)
		}
	}
}

func TestOtherSystemsAndTunnelsLeaveOtherFieldsToTheNIC(t *testing.T) {
	inner := tcp(ends[0], layers.TCP{}, payload(100))
	for _, c := range []struct {
		good   frametest.Packet
		fields map[int]int
	}{
		{inner, map[int]int{2: 0, 10: 0, 36: 0}},
		{wraps["VXLAN"](inner), map[int]int{26: 2*0xc633 + 0x6401 + 0x6402 + 17 + 170 - 2*0xffff}},
	} {
		p := frametest.Packet{Type: c.good.Type, Data: slices.Clone(c.good.Data)}
		for at, value := range c.fields {
			put16(p.Data[at:], value)
		}
		if frames, _ := play(t, file(whole, p), Options{Contents: true}, kernel); !bytes.Equal(frames[0].Data[14:], c.good.Data) {
			t.Errorf("with %v, it begins %x", c.fields, frames[0].Data[14:54])
		}
	}
}

func TestGapsSurviveABadClock(t *testing.T) {
	for name, c := range map[string]struct {
		times, waits []time.Duration
		noted        bool
	}{
		"set back":        {[]time.Duration{1000 * ms, 1010 * ms, 0, 10 * ms, 30 * ms}, []time.Duration{0, 10 * ms, 0, 10 * ms, 20 * ms}, true},
		"and caught up":   {[]time.Duration{30 * ms, 0, 10 * ms, 20 * ms, 31 * ms}, []time.Duration{0, 0, 10 * ms, 10 * ms, 11 * ms}, true},
		"one wrong stamp": {[]time.Duration{0, -time.Hour, 10 * ms}, []time.Duration{0, 0, 10 * ms}, true},
		"two queues":      {[]time.Duration{0, 10 * ms, 10*ms - 5000, 20 * ms}, []time.Duration{0, 10 * ms, 0, 10 * ms}, false},
	} {
		var records []frametest.Record
		for _, at := range c.times {
			records = append(records, frametest.Record{At: at, Frame: make([]byte, 60)})
		}
		frames, said := play(t, frametest.Capture(layers.LinkTypeEthernet, whole, records...), Options{}, kernel)
		for i, f := range frames {
			if f.Wait != c.waits[i] || strings.Contains(said, "steps back") != c.noted {
				t.Errorf("%s: frame %d waits %v; %s", name, i, f.Wait, said)
			}
		}
	}
}

func TestRewritingEqualsEncodingWithTheNewAddresses(t *testing.T) {
	rules, err := ParseRules("192.0.2.1 = 10.9.8.7, 192.0.2.0/24=172.16.0.0/12,2001:db8::/64=fd00:1::/32,198.51.100.0/24=10.1.1.0/24,")
	if err != nil {
		t.Fatal(err)
	}
	for i, to := range [][2]string{{"10.9.8.7", "172.16.2.2"}, {"fd00:1::1", "fd00:1::2"}} {
		inner := tcp(ends[i], layers.TCP{}, payload(33))
		tunnel := func(from, to string) frametest.Packet {
			return frametest.IP(from, to, layers.IPProtocolUDP, &layers.UDP{DstPort: 4789}, append(make([]byte, 8), frametest.Ethernet(inner).Data...))
		}
		frames, _ := play(t, file(whole, inner, wraps["MPLS"](udp(ends[i], payload(9))), tunnel("198.51.100.1", "198.51.100.2")), Options{true, rules}, kernel)
		for n, want := range []frametest.Packet{tcp(to, layers.TCP{}, payload(33)), wraps["MPLS"](udp(to, payload(9))), tunnel("10.1.1.1", "10.1.1.2")} {
			if !bytes.Equal(frames[n].Data, frametest.Ethernet(want).Data) {
				t.Errorf("frame %d is\n%x, want\n%x", n, frames[n].Data[14:], want.Data)
			}
		}
	}
	rules, _ = ParseRules("02:00:00:00:00:01=02:00:00:00:00:09,192.0.2.1=10.0.0.1")
	arp := frametest.Packet{Type: layers.EthernetTypeARP, Data: []byte("\x00\x01\x08\x00\x06\x04\x00\x01\x02\x00\x00\x00\x00\x01\xc0\x00\x02\x01------\xc0\x00\x02\x02")}
	if frames, _ := play(t, file(whole, arp), Options{true, rules}, kernel); frames[0].Data[11] != 9 || !bytes.HasSuffix(frames[0].Data, []byte("\x09\x0a\x00\x00\x01------\xc0\x00\x02\x02")) {
		t.Errorf("ARP became %x", frames[0].Data)
	}
	for _, bad := range []string{"10.0.0.1", "10.0.0.1=::1", "10/8=11/8", strings.Repeat("::1=::2,", maxRules+1)} {
		if _, err := ParseRules(bad); err == nil {
			t.Errorf("%.20q was accepted", bad)
		}
	}
}

func TestOtherLinksAndBrokenFiles(t *testing.T) {
	ip := udp(ends[1], payload(9))
	raw := frametest.Capture(layers.LinkTypeRaw, whole, frametest.Record{Frame: ip.Data}, frametest.Record{Frame: []byte("no IP")}, frametest.Record{Frame: ip.Data})
	frames, said := play(t, raw[:len(raw)-1], Options{Contents: true}, kernel)
	if len(frames) != 1 || !bytes.Equal(frames[0].Data[12:], frametest.Ethernet(ip).Data[12:]) || !strings.Contains(said, "cut off") || !strings.Contains(said, "left out 1 packet") {
		t.Errorf("%v, %s", frames, said)
	}
	for want, bad := range map[string][]byte{"no packets": raw[:24], "cut off": raw[:30], "link type 147": frametest.Capture(147, whole, frametest.Record{Frame: ip.Data})} {
		if _, err := Read(bytes.NewReader(bad), Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzFit(f *testing.F) {
	for _, name := range slices.Sorted(maps.Keys(wraps)) {
		f.Add(file(170, wraps[name](tcp(ends[0], layers.TCP{}, payload(2000)))), true)
		f.Add(file(170, wraps[name](udp(ends[1], payload(2000)))), false)
	}
	rules, _ := ParseRules("0.0.0.0/0=10.0.0.0/8,::/0=fd00::/8")
	f.Fuzz(func(t *testing.T, file []byte, sizesOnly bool) {
		r, err := Read(bytes.NewReader(file), Options{!sizesOnly, rules})
		if err != nil || slices.ContainsFunc(r.packets, func(p packet) bool { return p.length > 5000 }) {
			return // A longer packet only makes more pieces, slowly.
		}
		_, _ = r.Fit(Port{MTU: 576, TagRoom: 4}, func(f Frame) {
			if f.Length > 576+18 || len(f.Data) > f.Length || f.Wait < 0 {
				t.Fatalf("%d of %d bytes after %v", len(f.Data), f.Length, f.Wait)
			}
		})
	})
}
