package dissect

// The headers that begin a captured frame, from tcpdump.org's registry of link
// types. gopacket's link type is one byte, and its cooked header is version 1.

import (
	"encoding/binary"

	"github.com/byteclock/byteclock/internal/capture"
	"github.com/byteclock/byteclock/internal/ether"
)

// link moves past the header of a link type other than Ethernet's.
func (f *Frame) link(link capture.Link) Kind {
	switch b := f.Data; link {
	case capture.LinkEthernet:
		return Ethernet
	case capture.LinkRaw, capture.LinkIPv4, capture.LinkIPv6, capture.LinkRawLinux, capture.LinkRawBSD:
		return f.bareIP(0)
	case capture.LinkNull, capture.LinkLoop:
		return f.bareIP(4)
	case capture.LinkCooked:
		return f.cooked(b, 16, 2, 14)
	case capture.LinkCooked2:
		return f.cooked(b, 20, 8, 0)
	case capture.LinkPPP, capture.LinkPPPSerial, capture.LinkHDLC:
		return f.serial(b)
	case capture.LinkPPPoE:
		return PPPoE
	case capture.LinkWiFi:
		return WiFi
	case capture.LinkRadiotap, capture.LinkPPI:
		return f.wrapper(link, b)
	case capture.LinkNFLog:
		return f.nflog(b)
	}
	return f.stop(linkType, uint16(link))
}

// Carried returns the EtherType and the place of what a link other than
// Ethernet carries, if Ethernet could carry it too.
func (f *Frame) Carried() (etherType uint16, at int, ok bool) {
	if f.announced != 0 {
		return f.announced, f.announcedAt, true
	}
	for _, h := range f.Headers() {
		switch h.Kind {
		case IPv4:
			return ether.TypeIPv4, int(h.Offset), true
		case IPv6:
			return ether.TypeIPv6, int(h.Offset), true
		case MPLS:
			return typeMPLS, int(h.Offset), true
		}
	}
	return 0, 0, false
}

// bareIP skips some bytes, and tells the IP version from the header after them.
func (f *Frame) bareIP(skip int) Kind {
	f.at += skip
	switch b := f.rest(); {
	case len(b) == 0:
		return f.short()
	case b[0]>>4 == 4:
		return IPv4
	case b[0]>>4 == 6:
		return IPv6
	}
	return f.stop(malformed, uint16(IPv4))
}

// cooked reads what Linux puts in place of the link header, given its size and
// the places of its device type and protocol.
func (f *Frame) cooked(b []byte, size, deviceAt, protocolAt int) Kind {
	const netlink, llc = 824, 4
	if len(b) < size {
		return f.short()
	}
	f.at = size
	switch protocol := be16(b[protocolAt:]); {
	case be16(b[deviceAt:]) == netlink:
		return f.stop(named, netlinkMessage)
	case protocol == llc:
		return SNAP
	case protocol <= largestLength:
		return f.stop(etherType, protocol)
	default:
		f.announced, f.announcedAt = protocol, size
		return f.etherType(protocol)
	}
}

// serial tells Cisco's HDLC from PPP by the address byte.
func (f *Frame) serial(b []byte) Kind {
	const unicast, multicast = 0x0f, 0x8f
	if len(b) < 4 || b[0] != unicast && b[0] != multicast {
		return PPP
	}
	f.at, f.announced, f.announcedAt = 4, be16(b[2:]), 4
	return f.etherType(f.announced)
}

// wrapper skips a radiotap or PPI header, which describes how a frame was received.
func (f *Frame) wrapper(link capture.Link, b []byte) Kind {
	if len(b) < 8 {
		return f.short()
	}
	f.at = int(binary.LittleEndian.Uint16(b[2:]))
	wrapped := capture.LinkWiFi
	if link == capture.LinkPPI {
		wrapped = capture.Link(binary.LittleEndian.Uint32(b[4:]))
	}
	switch wrapped {
	case capture.LinkWiFi:
		return WiFi
	case capture.LinkEthernet:
		return Ethernet
	}
	return f.stop(linkType, uint16(wrapped))
}

// nflog finds the packet among netfilter's attributes, which are in the byte
// order of the host that logged them.
func (f *Frame) nflog(b []byte) Kind {
	const payload = 9
	for f.at = 4; f.at+4 <= len(b); {
		size, kind := binary.LittleEndian.Uint16(b[f.at:]), binary.LittleEndian.Uint16(b[f.at+2:])
		if kind&0xff == 0 {
			size, kind = be16(b[f.at:]), be16(b[f.at+2:])
		}
		if kind == payload {
			return f.bareIP(4)
		}
		f.at += max(int(size)+3, 4) &^ 3
	}
	return f.short()
}

// wifi reads an 802.11 header. gopacket's expects a checksum after every frame.
func (f *Frame) wifi(b []byte) Kind {
	const (
		typeBits, data, noBody, hasQoS = 0x0c, 0x08, 0x40, 0x80
		fourAddresses, encrypted       = 0x03, 0x40
		hasControl, aggregated         = 0x80, 0x80
	)
	switch {
	case len(b) < 2:
		return f.short()
	case b[0]&typeBits != data || b[0]&noBody != 0:
		return f.stop(named, wifiControl)
	case b[1]&encrypted != 0:
		return f.stop(hidden, wifiEncrypted)
	}
	size := 24
	if b[1]&fourAddresses == fourAddresses {
		size += 6
	}
	if b[0]&hasQoS != 0 {
		if size < len(b) && b[size]&aggregated != 0 {
			return f.stop(hidden, wifiAggregate)
		}
		if size += 2; b[1]&hasControl != 0 {
			size += 4
		}
	}
	// Some drivers pad the header to a multiple of four bytes.
	if size%4 != 0 && size+2 < len(b) && b[size] != snapAddress && b[size+2] == snapAddress {
		size += 2
	}
	f.at += size
	return SNAP
}
