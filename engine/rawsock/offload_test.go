package rawsock

import (
	"bytes"
	"math/rand/v2"
	"net"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/byteclock/byteclock/internal/ether"
)

// shape is a frame for gopacket to build, as an independent judge of ours.
type shape struct {
	ipv6, udp, tagged bool
	id                uint16
	seq               uint32
	first, last       bool
}

func (s shape) build(payload []byte) []byte {
	protocol, kind := layers.IPProtocolTCP, layers.EthernetTypeIPv4
	if s.udp {
		protocol = layers.IPProtocolUDP
	}
	var network interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv4{Version: 4, Id: s.id, TTL: 9, Protocol: protocol, SrcIP: net.IP{10, 0, 0, 1}, DstIP: net.IP{10, 0, 0, 2}}
	if s.ipv6 {
		kind, network = layers.EthernetTypeIPv6, &layers.IPv6{Version: 6, NextHeader: protocol, SrcIP: net.ParseIP("fd00::1"), DstIP: net.ParseIP("fd00::2")}
	}
	var transport interface {
		gopacket.SerializableLayer
		SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
	} = &layers.TCP{SrcPort: 1, DstPort: 2, Seq: s.seq, ACK: true, CWR: s.first, PSH: s.last, FIN: s.last}
	if s.udp {
		transport = &layers.UDP{SrcPort: 1, DstPort: 2}
	}
	link := &layers.Ethernet{SrcMAC: net.HardwareAddr{2, 0, 0, 0, 0, 1}, DstMAC: net.HardwareAddr{2, 0, 0, 0, 0, 2}, EthernetType: kind}
	stack := []gopacket.SerializableLayer{link}
	if s.tagged {
		link.EthernetType, stack = layers.EthernetTypeDot1Q, append(stack, &layers.Dot1Q{VLANIdentifier: 77, Priority: 3, Type: kind})
	}
	buffer := gopacket.NewSerializeBuffer()
	_ = transport.SetNetworkLayerForChecksum(network)
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true},
		append(stack, network, transport, gopacket.Payload(payload))...); err != nil {
		panic(err)
	}
	return buffer.Bytes()
}

// same allows for Ethernet padding, and for the two ways to write a checksum of zero.
func same(got, want []byte) bool {
	layout, _ := ether.Parse(want)
	want = want[:layout.End]
	zeroed := func(frame []byte) []byte {
		frame, field := slices.Clone(frame), layout.Transport+tcpChecksum
		if layout.Protocol == ether.UDP {
			field = layout.Transport + udpChecksum
		}
		if frame[field] == 0xff && frame[field+1] == 0xff {
			clear(frame[field : field+2])
		}
		return frame
	}
	return len(got) == len(want) && bytes.Equal(zeroed(got), zeroed(want))
}

func TestSegmentsMatchFramesBuiltOneByOne(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := shape{
			ipv6: rapid.Bool().Draw(t, "ipv6"), udp: rapid.Bool().Draw(t, "udp"), tagged: rapid.Bool().Draw(t, "tagged"),
			id: rapid.Uint16().Draw(t, "id"), seq: rapid.Uint32().Draw(t, "seq"), first: true, last: true,
		}
		payload := make([]byte, rapid.IntRange(100, 900).Draw(t, "length"))
		_, _ = rand.NewChaCha8([32]byte{byte(s.id)}).Read(payload)
		o := offload{kind: unix.VIRTIO_NET_HDR_GSO_TCPV4, segmentSize: rapid.Uint16Range(33, 400).Draw(t, "size")}
		if s.udp {
			o.kind = unix.VIRTIO_NET_HDR_GSO_UDP_L4
		}
		var cutter segmenter
		if !cutter.start(s.build(payload), o, 1500) {
			t.Fatal("refused")
		}
		for len(payload) > 0 {
			size := min(len(payload), int(o.segmentSize))
			s.last = size == len(payload)
			if got, want := cutter.next(make([]byte, 1500)), s.build(payload[:size]); !same(got, want) {
				t.Fatalf("got  %x\nwant %x", got, want)
			}
			payload, s.id, s.seq, s.first = payload[size:], s.id+1, s.seq+uint32(size), false
		}
		if cutter.more() {
			t.Fatal("segments are left over")
		}
	})
}

func TestJumbogramLosesItsOption(t *testing.T) {
	s, payload := shape{ipv6: true}, make([]byte, 70_000)
	frame := s.build(nil)
	frame = slices.Concat(frame[:54], []byte{ether.TCP, 0, 0xc2, 4, 0, 1, 0x11, 0x8c}, frame[54:], payload)
	frame[18], frame[19], frame[20] = 0, 0, 0
	var cutter segmenter
	if !cutter.start(frame, offload{kind: unix.VIRTIO_NET_HDR_GSO_TCPV6, segmentSize: 1440}, 1514+8) ||
		!same(cutter.next(make([]byte, 1514)), s.build(payload[:1440])) {
		t.Error("want a plain first segment")
	}
}

func TestSCTPGetsItsCRC(t *testing.T) {
	frame := make([]byte, 32)
	o := offload{flags: unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, checksumOffset: sctpChecksum}
	// RFC 3720, appendix B.4, gives the CRC of 32 zeros.
	if !o.finish(frame) || !bytes.Equal(frame[8:12], []byte{0xaa, 0x36, 0x91, 0x8a}) {
		t.Errorf("%x", frame)
	}
}

func FuzzOffload(f *testing.F) {
	f.Add(shape{}.build(make([]byte, 300)), uint8(1), uint8(1), uint16(100), uint16(34), uint16(16))
	f.Add(shape{ipv6: true, udp: true, tagged: true}.build(make([]byte, 300)), uint8(0), uint8(5), uint16(7), uint16(0), uint16(6))
	f.Fuzz(func(t *testing.T, frame []byte, flags, kind uint8, size, start, offset uint16) {
		const limit = 1514
		o := offload{flags: flags, kind: kind, segmentSize: size, checksumStart: start, checksumOffset: offset}
		o.finish(slices.Clone(frame))
		var cutter segmenter
		for ok := cutter.start(slices.Clone(frame), o, limit); ok && cutter.more(); {
			segment := cutter.next(make([]byte, limit))
			layout, parsed := ether.Parse(segment)
			if !parsed || len(segment) > limit || ether.Sum(segment[layout.Transport:], layout.PseudoSum(segment)) != 0xffff {
				t.Fatalf("bad segment %x", segment)
			}
		}
	})
}
