package dissect

import (
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// UDP ports of the tunnels that are opened.
const (
	portL2TP       = 1701
	portGTP        = 2152
	portGRE        = 4754
	portVXLAN      = 4789
	portVXLANGPE   = 4790
	portGeneve     = 6081
	portMPLS       = 6635
	portLinuxVXLAN = 8472
)

// udp knows a tunnel by its port, and leaves the destination port as the
// header's ID. Only GTP and L2TP answer from their port to another.
func (f *Frame) udp(b []byte) Kind {
	if len(b) < udpLen {
		return f.short()
	}
	from, to := be16(b), be16(b[2:])
	f.current().ID = uint32(to)
	switch f.at += udpLen; {
	case to == portVXLAN, to == portLinuxVXLAN, to == portVXLANGPE:
		return VXLAN
	case to == portGeneve:
		return Geneve
	case to == portGTP, from == portGTP:
		return GTP
	case to == portL2TP, from == portL2TP:
		return L2TP
	case to == portMPLS:
		return MPLS
	case to == portGRE:
		return GRE
	case closedTunnel(to) != "":
		return f.stop(udpTunnel, to)
	case closedTunnel(from) != "":
		return f.stop(udpTunnel, from)
	}
	return f.stop(ipProtocol, uint16(f.Protocol))
}

// gre reads RFC 2890's header, or PPTP's (RFC 2637).
func (f *Frame) gre(b []byte) Kind {
	const (
		hasRoute                                = 0x4000
		typeERSPAN2, typeERSPAN3, typeKeepalive = 0x88be, 0x22eb, 0
	)
	if len(b) < 4 {
		return f.short()
	}
	var header layers.GRE
	switch {
	case be16(b)&hasRoute != 0:
		return f.stop(hidden, routedGRE)
	case header.DecodeFromBytes(b, gopacket.NilDecodeFeedback) != nil:
		return f.short()
	}
	switch f.current().ID = header.Key; {
	case header.Version == 1:
		f.current().ID &= 0xffff // The upper half is PPTP's length.
	case header.Protocol == typeBridged && header.KeyPresent:
		f.current().ID &^= 0xff // The last byte is NVGRE's hash of the flow (RFC 7637).
	}
	switch f.at += len(header.Contents); {
	case header.Protocol == typeKeepalive, f.at >= f.End:
		return f.stop(named, tunnelControl)
	case header.Protocol == typeERSPAN2 && !header.SeqPresent: // Type I has no header.
		return Ethernet
	case header.Protocol == typeERSPAN2, header.Protocol == typeERSPAN3:
		return ERSPAN
	}
	return f.etherType(uint16(header.Protocol))
}

// erspan reads types II and III, which begin alike (draft-foschiano-erspan). gopacket knows only type II.
func (f *Frame) erspan(b []byte) Kind {
	const typeII, typeIII, sizeII, sizeIII, hasPlatform, platformLen, ipFrame = 1, 2, 8, 12, 1, 8, 2
	const sessionMask = 0x3ff
	if len(b) < sizeIII {
		return f.short()
	}
	f.current().ID = uint32(be16(b[2:]) & sessionMask)
	switch version := b[0] >> 4; version {
	case typeII:
		f.at += sizeII
		return Ethernet
	case typeIII:
		if f.at += sizeIII; b[11]&hasPlatform != 0 {
			f.at += platformLen
		}
		if b[10]>>2&0x1f == ipFrame {
			return f.bareIP(0)
		}
		return Ethernet
	}
	return f.malformed()
}

// vxlan reads RFC 7348's header, and on its own port the generic protocol extension.
func (f *Frame) vxlan(b []byte) Kind {
	const size, hasProtocol = 8, 0x04
	var header layers.VXLAN
	if len(b) < size || header.DecodeFromBytes(b, gopacket.NilDecodeFeedback) != nil {
		return f.short()
	}
	f.current().ID = header.VNI
	f.at += size
	if f.headers[f.depth-2].ID != portVXLANGPE || b[0]&hasProtocol == 0 {
		return Ethernet
	}
	if kinds := [...]Kind{1: IPv4, 2: IPv6, 3: Ethernet, 5: MPLS}; int(b[3]) < len(kinds) && kinds[b[3]] != none {
		return kinds[b[3]]
	}
	return f.stop(hidden, gpePayload)
}

// geneve reads RFC 8926's header. gopacket allocates for each option.
func (f *Frame) geneve(b []byte) Kind {
	const size = 8
	switch {
	case len(b) < size:
		return f.short()
	case b[0]>>6 != 0:
		return f.malformed()
	}
	f.current().ID = be32(b[4:]) >> 8
	f.at += size + int(b[0]&0x3f)*4
	return f.etherType(be16(b[2:]))
}

// gtp reads the header of 3GPP TS 29.281. gopacket refuses a packet that the
// snap length has cut.
func (f *Frame) gtp(b []byte) Kind {
	const version1, hasOptions, hasExtension, userData = 0x3, 0x07, 0x04, 0xff
	size := 8
	switch {
	case len(b) < size:
		return f.short()
	case b[0]>>4 != version1:
		return f.malformed()
	case b[1] != userData:
		return f.stop(named, tunnelControl)
	case b[0]&hasOptions != 0:
		size += 4
	}
	// The last byte of each part is the type of the next, and the first of an
	// extension is its length in words.
	for b[0]&hasExtension != 0 && size < len(b) && b[size-1] != 0 {
		if b[size] == 0 {
			return f.malformed()
		}
		size += int(b[size]) * 4
	}
	f.current().ID = be32(b[4:])
	return f.bareIP(size)
}

// l2tp reads version 2 (RFC 2661), for which gopacket has no layer. What
// version 3 carries is known only to its ends.
func (f *Frame) l2tp(b []byte) Kind {
	const isControl, hasLength, hasSequence, hasOffset, longest = 0x80, 0x40, 0x08, 0x02, 14
	switch {
	case len(b) >= 2 && b[0]&isControl != 0:
		return f.stop(named, tunnelControl)
	case len(b) < longest:
		return f.short()
	case b[1]&0xf != 2:
		return f.stop(ipProtocol, protocolL2TP)
	}
	size := 2
	if b[0]&hasLength != 0 {
		size += 2
	}
	f.current().ID = be32(b[size:])
	if size += 4; b[0]&hasSequence != 0 {
		size += 4
	}
	if b[0]&hasOffset != 0 {
		size += 2 + int(be16(b[size:]))
	}
	f.at += size
	return PPP
}
