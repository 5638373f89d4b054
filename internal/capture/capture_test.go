package capture

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"reflect"
	"slices"
	"testing"
	"testing/iotest"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

func readAll(source io.Reader) (packets []Packet, err error) {
	r, err := NewReader(source)
	for err == nil {
		var p Packet
		if p, err = r.Next(); err == nil {
			p.Data = bytes.Clone(p.Data)
			packets = append(packets, p)
		}
	}
	return packets, err
}

func expect(t *testing.T, file []byte, want ...Packet) {
	t.Helper()
	got, err := readAll(iotest.OneByteReader(bytes.NewReader(file)))
	if !errors.Is(err, io.EOF) || !reflect.DeepEqual(got, want) {
		t.Errorf("read %+v, %v\nwant %+v", got, err, want)
	}
}

// encoder writes fixtures in one byte order.
type encoder struct{ binary.ByteOrder }

var encoders = []encoder{{binary.LittleEndian}, {binary.BigEndian}}

type (
	u16 = uint16
	u32 = uint32
)

func (e encoder) join(fields ...any) (out []byte) {
	for _, field := range fields {
		out, _ = binary.Append(out, e.ByteOrder, field)
	}
	return out
}

func (e encoder) block(kind u32, fields ...any) []byte {
	body := e.join(fields...)
	body = append(body, make([]byte, -len(body)&3)...)
	return e.join(kind, u32(len(body)+12), body, u32(len(body)+12))
}

func (e encoder) section() []byte {
	return e.block(blockSection, u32(byteOrderMagic), u16(1), u16(0), int64(-1))
}

func (e encoder) link(kind Link, snap u32, options ...any) []byte {
	return e.block(blockInterface, kind, u16(0), snap, e.join(options...))
}

func (e encoder) packet(index u32, ticks uint64, data string) []byte {
	return e.block(blockEnhanced, index, u32(ticks>>32), u32(ticks), u32(len(data)), u32(1500), []byte(data))
}

func (e encoder) pcap(magic u32) []byte {
	return e.join(magic, u16(2), u16(4), uint64(0), u32(3), u32(LinkCooked2)|1<<28,
		u32(7), u32(5), u32(3), u32(60), []byte("abc"))
}

func TestReadsWhatPcapgoWrites(t *testing.T) {
	info := gopacket.CaptureInfo{Timestamp: time.Unix(1700000000, 123456789), CaptureLength: 5, Length: 99}
	var classic, blocks bytes.Buffer
	w := pcapgo.NewWriterNanos(&classic)
	ng, err := pcapgo.NewNgWriter(&blocks, layers.LinkTypeEthernet)
	if err = errors.Join(err, w.WriteFileHeader(5, layers.LinkTypeEthernet), w.WritePacket(info, []byte("hello")),
		ng.WritePacket(info, []byte("hello")), ng.Flush()); err != nil {
		t.Fatal(err)
	}
	for _, file := range [][]byte{classic.Bytes(), blocks.Bytes()} {
		expect(t, file, Packet{Data: []byte("hello"), Length: 99, Time: 1700000000123456789, Link: LinkEthernet})
	}
}

func TestJoinedPcapFilesOfEitherOrderAndResolution(t *testing.T) {
	micro := Packet{Data: []byte("abc"), Length: 60, Time: 7e9 + 5000, Link: LinkCooked2}
	nano := micro
	nano.Time = 7e9 + 5
	for i, e := range encoders {
		expect(t, slices.Concat(e.pcap(magicMicro), encoders[1-i].pcap(magicNano)), micro, nano)
	}
}

func TestModifiedPcapHasLongerRecords(t *testing.T) {
	for _, e := range encoders {
		file := e.pcap(magicModified)
		expect(t, slices.Insert(file, len(file)-3, make([]byte, 8)...), Packet{Data: []byte("abc"), Length: 60, Time: 7e9 + 5000, Link: LinkCooked2})
	}
}

func TestSectionsInterfacesAndBlockKinds(t *testing.T) {
	for i, e := range encoders {
		other := encoders[1-i]
		expect(t, slices.Concat(
			e.section(), e.link(LinkEthernet, 2),
			e.link(LinkRaw, 0, u16(optionResolution), u16(1), [4]byte{0x80 | 10}, u16(optionOffset), u16(8), int64(100)),
			e.packet(1, 1536, "one"), e.block(0xbad, make([]byte, 2*bufferSize)), e.block(blockSimple, u32(9), []byte("tw")),
			e.block(blockObsolete, u16(0), u16(7), u32(0), u32(3), u32(1), u32(0), []byte("3")),
			other.section(), other.link(LinkCooked, 0, u16(optionResolution), u16(1), [4]byte{12}), other.packet(0, 5e12+7000, "four")),
			Packet{Data: []byte("one"), Length: 1500, Time: 101.5e9, Link: LinkRaw, Interface: 1},
			Packet{Data: []byte("tw"), Length: 9, Time: 101.5e9, Untimed: true, Link: LinkEthernet},
			Packet{Data: []byte("3"), Length: 1, Time: 3000, Link: LinkEthernet},
			Packet{Data: []byte("four"), Length: 1500, Time: 5e9 + 7, Link: LinkCooked})
	}
}

func TestEveryCutKeepsTheWholePackets(t *testing.T) {
	e := encoders[0]
	last := e.packet(0, 2, "second")
	blocks := slices.Concat(e.section(), e.link(LinkRaw, 0), e.packet(0, 1, "first"), last)
	classic := e.pcap(magicNano)
	record := classic[pcapHeaderLen:]
	for tail, file := range map[int][]byte{len(last): blocks, len(record): slices.Concat(classic, record)} {
		for cut := 1; cut < tail; cut++ {
			if got, err := readAll(bytes.NewReader(file[:len(file)-cut])); len(got) != 1 || !errors.Is(err, ErrCutOff) {
				t.Fatalf("%d bytes short: %d packets, %v", cut, len(got), err)
			}
		}
	}
}

func TestBadInputIsNamed(t *testing.T) {
	e := encoders[0]
	start := slices.Concat(e.section(), e.link(LinkRaw, 0))
	for name, c := range map[string]struct {
		file []byte
		want error
	}{
		"empty":             {nil, ErrNotCapture},
		"text":              {[]byte("train,seq\n"), ErrNotCapture},
		"huge record":       {e.join(e.pcap(magicNano), uint64(0), u32(1<<31), u32(0)), ErrDamaged},
		"huge block":        {e.join(start, u32(blockEnhanced), u32(1<<31), u32(0)), ErrDamaged},
		"empty block":       {e.join(start, u32(99), u32(0), u32(0)), ErrDamaged},
		"unknown interface": {e.join(start, e.packet(1, 0, "x")), ErrDamaged},
		"overrun":           {e.join(start, e.block(blockEnhanced, [5]u32{3: 9})), ErrDamaged},
		"resolution":        {e.join(start, e.link(LinkRaw, 0, u16(optionResolution), u16(1), [4]byte{99})), ErrDamaged},
	} {
		if _, err := readAll(bytes.NewReader(c.file)); !errors.Is(err, c.want) {
			t.Errorf("%s: %v, want %v", name, err, c.want)
		}
	}
}

func TestNextDoesNotAllocate(t *testing.T) {
	e := encoders[0]
	r, err := NewReader(bytes.NewReader(slices.Concat(e.section(), e.link(LinkRaw, 0), bytes.Repeat(e.packet(0, 1, "x"), 200))))
	if err != nil {
		t.Fatal(err)
	}
	if n := testing.AllocsPerRun(100, func() { _, err = r.Next() }); n != 0 || err != nil {
		t.Errorf("%v allocations per packet, %v", n, err)
	}
}

func FuzzReader(f *testing.F) {
	for _, e := range encoders {
		f.Add(e.pcap(magicMicro))
		f.Add(slices.Concat(e.section(), e.link(LinkRaw, 9, u16(optionResolution), u16(1), [4]byte{9}),
			e.packet(0, 1, "x"), e.block(blockSimple, u32(1), []byte("y"))))
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		packets, err := readAll(bytes.NewReader(file))
		if !slices.ContainsFunc([]error{io.EOF, ErrCutOff, ErrDamaged, ErrNotCapture}, func(known error) bool { return errors.Is(err, known) }) {
			t.Errorf("unclassified error %v", err)
		}
		for _, p := range packets {
			if p.Length < len(p.Data) {
				t.Errorf("length %d is under the %d bytes captured", p.Length, len(p.Data))
			}
		}
	})
}
