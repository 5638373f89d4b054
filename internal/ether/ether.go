// Package ether finds the headers in an Ethernet frame and keeps its checksums
// right, without allocating. It does no I/O.
package ether

import (
	"encoding/binary"
	"net/netip"
)

// Header sizes.
const (
	HeaderLen = 14
	TagLen    = 4
	// TagRoom is what a raw DPDK port allows beyond the MTU for tags and labels.
	TagRoom = 32
	ipv4Len = 20
	ipv6Len = 40
)

// IP protocol numbers.
const (
	TCP = 6
	UDP = 17

	hopByHop           = 0
	destinationOptions = 60
)

// EtherTypes.
const (
	TypeVLAN = 0x8100
	typeQinQ = 0x88a8
	TypeIPv4 = 0x0800
	TypeIPv6 = 0x86dd
)

// Layout says where the headers of an IP frame lie.
type Layout struct {
	// Network and Transport are the offsets of the two headers. End is where the
	// IP packet stops, which is before any Ethernet padding.
	Network, Transport, End int
	// VLAN is the innermost VLAN ID, or zero.
	VLAN     uint16
	Protocol uint8
	IPv6     bool
}

// Parse finds the transport header behind VLAN tags, IPv4 options and IPv6
// option headers. It fails for what is not IP, is cut short or is an IPv4
// fragment. IPv6 fragment, routing and IPsec headers come back as the Protocol.
func Parse(frame []byte) (Layout, bool) {
	var l Layout
	for at := HeaderLen; at <= len(frame); at += TagLen {
		switch binary.BigEndian.Uint16(frame[at-2:]) {
		case TypeVLAN, typeQinQ:
			if at+2 > len(frame) {
				return l, false
			}
			l.VLAN = binary.BigEndian.Uint16(frame[at:]) & 0xfff
		case TypeIPv4:
			l.Network = at
			ok := l.parseIPv4(frame[at:])
			return l, ok
		case TypeIPv6:
			l.Network = at
			ok := l.parseIPv6(frame[at:])
			return l, ok
		default:
			return l, false
		}
	}
	return l, false
}

func (l *Layout) parseIPv4(ip []byte) bool {
	if len(ip) < ipv4Len || ip[0]>>4 != 4 {
		return false
	}
	header, total := int(ip[0]&0xf)*4, int(binary.BigEndian.Uint16(ip[2:]))
	if total == 0 { // An offloaded packet above 64 kB cannot state its length.
		total = len(ip)
	}
	fragment := binary.BigEndian.Uint16(ip[6:])&0x3fff != 0
	l.Protocol, l.Transport, l.End = ip[9], l.Network+header, l.Network+total
	return !fragment && header >= ipv4Len && header <= total && total <= len(ip)
}

func (l *Layout) parseIPv6(ip []byte) bool {
	if len(ip) < ipv6Len || ip[0]>>4 != 6 {
		return false
	}
	total := ipv6Len + int(binary.BigEndian.Uint16(ip[4:]))
	if total == ipv6Len { // As for IPv4.
		total = len(ip)
	}
	if total > len(ip) {
		return false
	}
	next, header := ip[6], ipv6Len
	for next == hopByHop || next == destinationOptions {
		if header+8 > total {
			return false
		}
		next, header = ip[header], header+8+int(ip[header+1])*8
	}
	l.IPv6, l.Protocol, l.Transport, l.End = true, next, l.Network+header, l.Network+total
	return header <= total
}

// addresses returns the source address followed by the destination.
func (l *Layout) addresses(frame []byte) []byte {
	if l.IPv6 {
		return frame[l.Network+8 : l.Network+ipv6Len]
	}
	return frame[l.Network+12 : l.Network+ipv4Len]
}

// Addresses returns the frame's IP source and destination.
func (l *Layout) Addresses(frame []byte) (source, destination netip.Addr) {
	both := l.addresses(frame)
	if l.IPv6 {
		return netip.AddrFrom16([16]byte(both)), netip.AddrFrom16([16]byte(both[16:]))
	}
	return netip.AddrFrom4([4]byte(both)), netip.AddrFrom4([4]byte(both[4:]))
}

// Resize makes the IP header describe a packet that ends where frame does.
func (l *Layout) Resize(frame []byte) {
	l.End = len(frame)
	ip := frame[l.Network:]
	if l.IPv6 {
		binary.BigEndian.PutUint16(ip[4:], uint16(len(ip)-ipv6Len))
		return
	}
	binary.BigEndian.PutUint16(ip[2:], uint16(len(ip)))
	ip[10], ip[11] = 0, 0
	binary.BigEndian.PutUint16(ip[10:], ^Sum(frame[l.Network:l.Transport], 0))
}

// WireSize returns the bytes of link time that a frame of the given length
// takes: its padding, FCS, preamble and inter-frame gap included.
func WireSize(length int) int { return max(length, 60) + 24 }

// DSCP returns the frame's differentiated-services code point.
func (l *Layout) DSCP(frame []byte) uint8 {
	if l.IPv6 {
		return uint8(binary.BigEndian.Uint16(frame[l.Network:])>>6) & 0x3f
	}
	return frame[l.Network+1] >> 2
}
