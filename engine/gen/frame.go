package gen

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math/bits"
	"net"
	"net/netip"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/packet"
)

const (
	fcsLen     = 4
	defaultTTL = 64
	// templateLen holds the longest headers, IPv6 behind a VLAN tag, and a marker.
	templateLen = ether.HeaderLen + ether.TagLen + 40 + 8 + markerLen
	cacheLine   = 64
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
// rest is zeros, which add nothing to the checksum.
type template struct {
	bytes  [templateLen]byte
	layout ether.Layout
	marker int
	// length is the frame, without its FCS, that the headers now describe, and
	// sum is that frame's UDP checksum without the marker's counters.
	length int
	sum    uint64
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

// write fills frame with the packet
// whose number and due time are the halves of counters.
func (t *template) write(frame []byte, counters uint64) {
	resized := len(frame) != t.length
	if resized {
		t.resize(frame)
	}
	if resized || !t.wrote(frame) {
		clear(frame[copy(frame, t.bytes[:]):])
	}
	binary.BigEndian.PutUint16(frame[t.marker-2:], t.checksum(counters))
	binary.BigEndian.PutUint64(frame[t.marker+markerCounters:], counters)
}

// wrote reports whether a recycled buffer still holds one of the template's
// frames. Any other use of it would have changed the headers.
func (t *template) wrote(frame []byte) bool {
	checksum, counters := t.marker-2, t.marker+markerCounters
	return bytes.Equal(frame[:checksum], t.bytes[:checksum]) && bytes.Equal(frame[t.marker:counters], t.bytes[t.marker:counters])
}

func (t *template) checksum(counters uint64) uint16 {
	// Adding a word to its own rotation leaves the one's-complement sum of its halves on top.
	wide := t.sum + counters>>32 + counters&0xffffffff
	half := uint32((wide + bits.RotateLeft64(wide, 32)) >> 32)
	if checksum := ^uint16((half + bits.RotateLeft32(half, 16)) >> 16); checksum != 0 {
		return checksum
	}
	return 0xffff // Zero would mean none.
}
