// Package dissect finds the innermost IP packet of a frame, behind any link
// header, tags, labels and tunnels, and names whatever it cannot open. It does
// no I/O, never writes to a frame, and decodes without allocating.
//
// Headers are read with gopacket's layers where those decode in place and
// accept a packet that the snap length has cut. Each of the others says why it
// is read here.
package dissect

import (
	"encoding/binary"
	"net/netip"

	"github.com/byteclock/byteclock/internal/capture"
	"github.com/byteclock/byteclock/internal/ether"
)

// MaxDepth is the most headers that are opened in one frame. Every tag, label,
// IP header, extension header and tunnel header counts as one.
const MaxDepth = 32

// Kind is a type of header.
type Kind uint8

// The headers that are opened.
const (
	// none follows the last header.
	none Kind = iota
	Ethernet
	VLAN
	MPLS
	PPPoE
	PPP
	SNAP
	WiFi
	IPv4
	IPv6
	// Extension is an IPv6 extension header, or IPsec's authentication header.
	Extension
	UDP
	GRE
	ERSPAN
	VXLAN
	Geneve
	GTP
	L2TP
	// Backbone is the service tag of provider backbone bridging (IEEE 802.1ah).
	Backbone
)

var kindNames = [...]string{
	none: "link", Ethernet: "Ethernet", VLAN: "VLAN", MPLS: "MPLS", PPPoE: "PPPoE", PPP: "PPP", SNAP: "LLC", WiFi: "802.11",
	IPv4: "IPv4", IPv6: "IPv6", Extension: "IPv6 extension", UDP: "UDP", GRE: "GRE", ERSPAN: "ERSPAN",
	VXLAN: "VXLAN", Geneve: "Geneve", GTP: "GTP-U", L2TP: "L2TP", Backbone: "802.1ah",
}

func (k Kind) String() string { return kindNames[k] }

// Header is one header of a frame.
type Header struct {
	Kind Kind
	// Offset is where it begins. A VLAN tag begins after its EtherType.
	Offset int32
	// ID is its VLAN, label, session, key or tunnel number, if it has one.
	ID uint32
}

// Frame is a decoded frame. It can be used again for the next.
type Frame struct {
	// Data is what was captured of the frame's Length bytes.
	Data   []byte
	Length int
	// Layout describes the innermost IP packet, if HasIP. Its End is what the
	// header claims, which may be past the end of Data.
	ether.Layout
	HasIP bool
	// Content is what lies behind the last header that was opened.
	Content Content

	// at is where the next header begins.
	at int
	// announced is the EtherType in a link header other than Ethernet's, which ends at announcedAt.
	announced   uint16
	announcedAt int
	// inner is the place in headers of the innermost IP header.
	inner   int
	depth   int
	headers [MaxDepth]Header
}

// Ethernet decodes a whole Ethernet frame.
func (f *Frame) Ethernet(frame []byte) { f.Decode(capture.LinkEthernet, frame, len(frame)) }

// Decode decodes the captured part of a frame of the given length.
func (f *Frame) Decode(link capture.Link, data []byte, length int) {
	f.Data, f.Length, f.Layout, f.HasIP = data, length, ether.Layout{}, false
	f.at, f.announced, f.inner, f.depth = 0, 0, 0, 0
	for next := f.link(link); next != none; {
		if f.depth == MaxDepth {
			f.stop(tooDeep, 0)
			return
		}
		f.headers[f.depth] = Header{Kind: next, Offset: int32(f.at)}
		f.depth++
		next = f.open(next, f.rest())
	}
}

// open reads the header at the start of b, moves past it, and returns the kind
// of the next. When there is none, it has set the frame's Content.
func (f *Frame) open(kind Kind, b []byte) Kind {
	switch kind {
	case Ethernet:
		return f.ethernet(b)
	case IPv4:
		return f.ipv4(b)
	case IPv6:
		return f.ipv6(b)
	case UDP:
		return f.udp(b)
	case VLAN:
		return f.vlan(b)
	case MPLS:
		return f.mpls(b)
	case PPPoE:
		return f.pppoe(b)
	case PPP:
		return f.ppp(b)
	case SNAP:
		return f.snap(b)
	case WiFi:
		return f.wifi(b)
	case Backbone:
		return f.backbone(b)
	case Extension:
		return f.extension(b)
	case GRE:
		return f.gre(b)
	case ERSPAN:
		return f.erspan(b)
	case VXLAN:
		return f.vxlan(b)
	case Geneve:
		return f.geneve(b)
	case GTP:
		return f.gtp(b)
	default:
		return f.l2tp(b)
	}
}

func (f *Frame) rest() []byte { return f.Data[min(f.at, len(f.Data)):] }

func (f *Frame) current() *Header { return &f.headers[f.depth-1] }

func (f *Frame) stop(class class, number uint16) Kind {
	f.Content = Content{class, number}
	return none
}

// short ends the decoding at a header that runs past what was captured.
func (f *Frame) short() Kind {
	if len(f.Data) >= f.Length {
		return f.malformed()
	}
	f.depth = max(f.depth-1, 0)
	return f.stop(cutShort, 0)
}

// malformed ends the decoding at a header that makes no sense, and forgets it.
func (f *Frame) malformed() Kind {
	if f.depth == 0 {
		return f.stop(malformed, uint16(none))
	}
	kind := f.current().Kind
	f.depth--
	return f.stop(malformed, uint16(kind))
}

// Headers returns the headers that were opened, outermost first. TCP's is not
// among them.
func (f *Frame) Headers() []Header { return f.headers[:f.depth] }

// Ends returns the innermost IP packet's addresses, with its ports if it is TCP
// or UDP. The frame must have an IP packet.
func (f *Frame) Ends() (from, to netip.AddrPort) {
	source, destination := f.Addresses(f.Data)
	var ports uint32
	if f.Content == TCP || f.isUDP() {
		ports = binary.BigEndian.Uint32(f.Data[f.Transport:])
	}
	return netip.AddrPortFrom(source, uint16(ports>>16)), netip.AddrPortFrom(destination, uint16(ports))
}

// UDPPayload returns what was captured of the innermost IP packet's UDP
// payload, or nil if it is not UDP. A datagram to a tunnel's port that holds no
// IP packet is itself the innermost.
func (f *Frame) UDPPayload() []byte {
	if !f.isUDP() {
		return nil
	}
	return f.Data[f.Transport+udpLen : min(f.End, len(f.Data))]
}

func (f *Frame) isUDP() bool {
	return f.HasIP && f.Protocol == ether.UDP && f.Content.class != fragment && f.Transport+udpLen <= min(f.End, len(f.Data))
}

func be16(b []byte) uint16 { return binary.BigEndian.Uint16(b) }
func be32(b []byte) uint32 { return binary.BigEndian.Uint32(b) }
