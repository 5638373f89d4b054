package capture

import "encoding/binary"

// EtherTypes that Network returns for IP.
const (
	IPv4 = 0x0800
	IPv6 = 0x86dd
)

// Network returns the EtherType of what the frame carries, and where in Data
// that begins, past the link header and any VLAN tags. The type is zero if the
// link type is unknown or the header was not captured.
func (p *Packet) Network() (etherType uint16, offset int) {
	var typeAt int
	switch p.Link {
	case LinkEthernet:
		typeAt, offset = 12, 14
	case LinkCooked:
		typeAt, offset = 14, 16
	case LinkCooked2:
		typeAt, offset = 0, 20
	case LinkNull, LinkLoop:
		return p.bareIP(4)
	case LinkRaw, LinkIPv4, LinkIPv6, linkRawLegacy:
		return p.bareIP(0)
	}
	for offset > 0 && offset <= len(p.Data) {
		switch etherType = binary.BigEndian.Uint16(p.Data[typeAt:]); etherType {
		case 0x8100, 0x88a8, 0x9100:
			typeAt, offset = offset+2, offset+4
		default:
			return etherType, offset
		}
	}
	return 0, 0
}

func (p *Packet) bareIP(offset int) (uint16, int) {
	if offset < len(p.Data) {
		switch p.Data[offset] >> 4 {
		case 4:
			return IPv4, offset
		case 6:
			return IPv6, offset
		}
	}
	return 0, 0
}

// Point tells apart the places where one capture saw packets. `tcpdump -i any`
// on a router records each packet twice, at two points.
func (p *Packet) Point() uint64 {
	point := uint64(p.Interface) << 40
	switch {
	case p.Link == LinkCooked && len(p.Data) >= 2:
		point |= uint64(p.Data[1])
	case p.Link == LinkCooked2 && len(p.Data) >= 11:
		point |= uint64(binary.BigEndian.Uint32(p.Data[4:]))<<8 | uint64(p.Data[10])
	}
	return point
}

// Known reports whether Network can decode frames of this type.
func (l Link) Known() bool {
	switch l {
	case LinkNull, LinkEthernet, LinkRaw, LinkLoop, LinkCooked, LinkIPv4, LinkIPv6, LinkCooked2, linkRawLegacy:
		return true
	}
	return false
}
