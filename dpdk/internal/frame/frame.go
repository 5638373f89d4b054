// Package frame writes and reads the Ethernet, IP and UDP headers of the per-packet
// path. It does no I/O.
package frame

import (
	"encoding/binary"
	"net/netip"

	"github.com/byteclock/byteclock/internal/ether"
)

const (
	// Ethernet is the size of an untagged Ethernet header.
	Ethernet = ether.HeaderLen
	// Headroom is the size of the longest headers that a Route writes.
	Headroom = Ethernet + 40 + 8

	defaultTTL = 64
)

var wire = binary.BigEndian

// Route holds the headers that all packets to one address share.
type Route struct {
	header [Headroom]byte
	// Size is the length of the headers.
	Size int
	// addresses is the sum of the two IP addresses.
	addresses uint64
}

// NewRoute prepares the headers from one host to another, of the same family.
func NewRoute(fromMAC, toMAC [6]byte, from netip.AddrPort, to netip.Addr) Route {
	var r Route
	copy(r.header[:], toMAC[:])
	copy(r.header[6:], fromMAC[:])
	ip := r.header[Ethernet:]
	if to.Is4() {
		source, target := from.Addr().As4(), to.As4()
		wire.PutUint16(r.header[12:], ether.TypeIPv4)
		ip[6], ip[9] = 0x40, ether.UDP // never fragmented, so it needs no identifier (RFC 6864)
		copy(ip[12:], source[:])
		copy(ip[16:], target[:])
		r.Size, r.addresses = Headroom-20, uint64(ether.Sum(ip[12:20], 0))
	} else {
		source, target := from.Addr().As16(), to.As16()
		wire.PutUint16(r.header[12:], ether.TypeIPv6)
		ip[6] = ether.UDP
		copy(ip[8:], source[:])
		copy(ip[24:], target[:])
		r.Size, r.addresses = Headroom, uint64(ether.Sum(ip[8:40], 0))
	}
	wire.PutUint16(r.header[r.Size-8:], from.Port())
	return r
}

// IPv6 reports the route's family.
func (r *Route) IPv6() bool { return r.Size == Headroom }

// Write puts the headers at the start of frame, whose rest is the payload. The
// UDP checksum is left as the pseudo-header's sum, as offloads expect it.
func (r *Route) Write(frame []byte, toPort uint16, ttl, dscp uint8) {
	if ttl == 0 {
		ttl = defaultTTL
	}
	udpSize, class := uint64(len(frame)-r.Size+8), uint64(dscp<<2)
	if r.IPv6() {
		*(*[Headroom]byte)(frame) = r.header
		ip := frame[Ethernet:]
		wire.PutUint32(ip, uint32(6<<28|class<<20))
		wire.PutUint16(ip[4:], uint16(udpSize))
		ip[7] = ttl
	} else {
		*(*[Headroom - 20]byte)(frame) = [Headroom - 20]byte(r.header[:])
		ip := frame[Ethernet:]
		wire.PutUint32(ip, uint32(0x45<<24|class<<16|(udpSize+20)))
		ip[8] = ttl
		wire.PutUint16(ip[10:], ^ether.Fold(0x4500+class+udpSize+20+0x4000+uint64(ttl)<<8+ether.UDP+r.addresses))
	}
	udp := frame[r.Size-8:]
	wire.PutUint16(udp[2:], toPort)
	wire.PutUint16(udp[4:], uint16(udpSize))
	wire.PutUint16(udp[6:], ether.Fold(r.addresses+ether.UDP+udpSize))
}

// OmitChecksum marks an IPv4 frame from Write as having no UDP checksum (RFC 768).
func (r *Route) OmitChecksum(frame []byte) { wire.PutUint16(frame[r.Size-2:], 0) }

// Read returns the ends and the payload of a frame that has a whole UDP
// datagram at the given offset.
func Read(frame []byte, offset int) (from, to netip.AddrPort, payload []byte) {
	var source, target netip.Addr
	if ip := frame[Ethernet:]; wire.Uint16(frame[12:]) == ether.TypeIPv4 {
		source, target = netip.AddrFrom4([4]byte(ip[12:])), netip.AddrFrom4([4]byte(ip[16:]))
	} else {
		source, target = netip.AddrFrom16([16]byte(ip[8:])).Unmap(), netip.AddrFrom16([16]byte(ip[24:]))
	}
	udp := frame[offset:]
	size := wire.Uint16(udp[4:])
	return netip.AddrPortFrom(source, wire.Uint16(udp)), netip.AddrPortFrom(target, wire.Uint16(udp[2:])), udp[8:size:size]
}

// Headers returns the length of the headers of an untagged UDP frame without
// IP options, or zero for any other frame.
func Headers(frame []byte) int {
	switch {
	case len(frame) < Headroom-20:
		return 0
	case wire.Uint16(frame[12:]) == ether.TypeIPv4 && frame[Ethernet] == 0x45 && frame[Ethernet+9] == ether.UDP:
		return Headroom - 20
	case wire.Uint16(frame[12:]) == ether.TypeIPv6 && frame[Ethernet+6] == ether.UDP && len(frame) >= Headroom:
		return Headroom
	}
	return 0
}

// AppendSegment appends a whole frame made of a super-packet's headers, as
// measured by Headers, and one part of its payload.
func AppendSegment(to, headers, payload []byte) []byte {
	start := len(to)
	to = append(append(to, headers...), payload...)
	whole, udp := to[start:], to[start+len(headers)-8:]
	layout := ether.Layout{Network: Ethernet, Transport: len(headers) - 8, Protocol: ether.UDP, IPv6: len(headers) == Headroom}
	layout.Resize(whole)
	wire.PutUint32(udp[4:], uint32(len(udp))<<16)
	checksum := ^ether.Sum(udp, layout.PseudoSum(whole))
	if checksum == 0 {
		checksum = 0xffff // zero would mean "none" (RFC 768)
	}
	wire.PutUint16(udp[6:], checksum)
	return to
}
