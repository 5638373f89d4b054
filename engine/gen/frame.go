package gen

import (
	"cmp"
	"encoding/binary"
	"math/bits"
	"net"
	"net/netip"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/byteclock/byteclock/internal/burst"
	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/packet"
)

const (
	fcsLen     = 4
	defaultTTL = 64
	// templateLen holds the longest headers, IPv6 behind a VLAN tag, and a marker.
	templateLen = ether.HeaderLen + ether.TagLen + 40 + 8 + markerLen
	ipChecksum  = 10 // its offset in an IPv4 header
)

// linkLen returns what a frame holds besides its IP packet.
func (f *Flow) linkLen() int {
	if f.VLAN != 0 {
		return ether.HeaderLen + ether.TagLen + fcsLen
	}
	return ether.HeaderLen + fcsLen
}

// overhead returns what a frame holds besides its UDP payload.
func (f *Flow) overhead() int { return f.linkLen() + packet.HeaderLen(netip.AddrPortFrom(f.To, 0)) }

func (f *Flow) smallestFrame() int { return max(f.overhead()+markerLen, minFrame) }

// template is the start of a flow's frames, up to the end of the marker. The
// rest is zeros, which add nothing to the checksum, or noise.
type template struct {
	bytes  [templateLen]byte
	layout ether.Layout
	marker int
	// length is the frame, without its FCS, that the headers now describe, and
	// sum is that frame's UDP checksum without the marker's counters.
	length int
	sum    uint64
	noise  *noise
	// wheels are the flow's ranges, which count like an odometer. The first advances with each
	// frame. The template holds its first value, and the present values of the others.
	wheels []wheel
}

func newTemplate(f *Flow, from netip.AddrPort, source, nextHop net.HardwareAddr, marker []byte) (template, error) {
	link := &layers.Ethernet{SrcMAC: source, DstMAC: nextHop, EthernetType: layers.EthernetTypeIPv4}
	ttl := cmp.Or(f.TTL, defaultTTL)
	var network gopacket.SerializableLayer = &layers.IPv4{
		Version: 4, TOS: f.DSCP << 2, Flags: layers.IPv4DontFragment, TTL: ttl, Protocol: layers.IPProtocolUDP,
		SrcIP: from.Addr().AsSlice(), DstIP: f.To.AsSlice(),
	}
	if f.To.Is6() {
		link.EthernetType = layers.EthernetTypeIPv6
		network = &layers.IPv6{
			Version: 6, TrafficClass: f.DSCP << 2, HopLimit: ttl, NextHeader: layers.IPProtocolUDP,
			SrcIP: from.Addr().AsSlice(), DstIP: f.To.AsSlice(),
		}
	}
	stack := []gopacket.SerializableLayer{link}
	if f.VLAN != 0 {
		stack = append(stack, &layers.Dot1Q{VLANIdentifier: f.VLAN, Type: link.EthernetType})
		link.EthernetType = layers.EthernetTypeDot1Q
	}
	ports := &layers.UDP{SrcPort: layers.UDPPort(from.Port()), DstPort: layers.UDPPort(f.Port)}
	buffer := gopacket.NewSerializeBuffer()
	err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true}, append(stack, network, ports, gopacket.Payload(marker))...)
	t := template{marker: f.overhead() - fcsLen}
	copy(t.bytes[:], buffer.Bytes())
	t.layout, _ = ether.Parse(t.bytes[:])
	t.mount(f.ranges())
	return t, err
}

// resize makes the headers describe a frame of the given one's length, which it overwrites.
func (t *template) resize(frame []byte) {
	t.length = len(frame)
	copy(frame, t.bytes[:])
	t.layout.Resize(frame)
	udp := frame[t.layout.Transport : t.marker+markerLen]
	binary.BigEndian.PutUint16(udp[4:], uint16(len(frame)-t.layout.Transport))
	t.sum = uint64(ether.Sum(udp, t.layout.PseudoSum(frame)))
	copy(t.bytes[:], frame[:t.marker])
}

// write fills frame with the packet whose number and due time are the halves of
// counters. If the flow has ranges, count must follow.
func (t *template) write(frame []byte, counters uint64) {
	resized := len(frame) != t.length
	if resized {
		t.resize(frame)
	}
	blank := !resized && t.noise == nil && t.wrote(frame)
	rest, sum := frame[copy(frame, t.bytes[:]):], t.sum
	if t.noise != nil {
		payload, payloadSum := t.noise.slice(uint32(counters>>32), len(frame)-t.marker-markerLen)
		copy(frame[t.marker+markerLen:], payload)
		sum += payloadSum
	} else if !blank {
		clear(rest)
	}
	binary.BigEndian.PutUint16(frame[t.marker-2:], udpChecksum(sum, counters))
	binary.BigEndian.PutUint64(frame[t.marker+markerCounters:], counters)
}

// wrote reports whether a recycled buffer still holds one of the template's
// frames, of the same length. Any other use of it would have changed the marker.
func (t *template) wrote(frame []byte) bool {
	length := t.marker - 4
	return [2]byte(frame[length:]) == [2]byte(t.bytes[length:]) &&
		[markerCounters]byte(frame[t.marker:]) == [markerCounters]byte(t.bytes[t.marker:])
}

// card describes the flow's frames of the length of scratch, which it overwrites.
func (t *template) card(scratch []byte, gap float64) burst.Card {
	t.resize(scratch)
	card := burst.Card{
		Head: t.bytes, Length: len(scratch), Gap: gap, Noisy: t.noise != nil,
		Counters: t.marker + markerCounters, UDPChecksum: t.marker - 2,
	}
	binary.BigEndian.PutUint16(card.Head[card.UDPChecksum:], udpChecksum(t.sum, 0))
	if !t.layout.IPv6 {
		card.IPChecksum = t.layout.Network + ipChecksum
	}
	return card
}

// carrying returns a whole frame that has the template's headers and another payload.
func (t *template) carrying(buffer, payload []byte) []byte {
	frame := append(append(buffer[:0], t.bytes[:t.marker]...), payload...)
	layout := t.layout
	layout.Resize(frame)
	udp := frame[layout.Transport:]
	binary.BigEndian.PutUint16(udp[4:], uint16(len(udp)))
	binary.BigEndian.PutUint16(udp[6:], udpChecksum(uint64(ether.Sum(udp, layout.PseudoSum(frame))), 0))
	return frame
}

// udpChecksum finishes the sum of a datagram that lacks only the marker's counters.
func udpChecksum(sum, counters uint64) uint16 {
	if checksum := ^fold(sum + counters>>32 + counters&0xffffffff); checksum != 0 {
		return checksum
	}
	return 0xffff // Zero would mean none.
}

// fold returns the one's-complement sum of the four quarters of wide. Adding a
// word to its own rotation leaves that sum of its halves on top.
func fold(wide uint64) uint16 {
	half := uint32((wide + bits.RotateLeft64(wide, 32)) >> 32)
	return uint16((half + bits.RotateLeft32(half, 16)) >> 16)
}
