package dissect

// Ethernet, and the tags and labels between it and IP.

import (
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/byteclock/byteclock/internal/ether"
)

// EtherTypes that are opened.
const (
	typeMPLS          = 0x8847
	typeQinQ          = 0x88a8
	typeOldQinQ       = 0x9100
	typeMPLSMulticast = 0x8848
	typePPPoE         = 0x8864
	typeBackbone      = 0x88e7
	typeJumboLLC      = 0x8870
	typeBridged       = 0x6558
	typePPP           = 0x880b

	// largestLength is the most that IEEE 802.3 takes for a length, not a type.
	largestLength = 1500
	snapAddress   = 0xaa
)

func kindOfType(t uint16) Kind {
	switch t {
	case ether.TypeIPv4:
		return IPv4
	case ether.TypeIPv6:
		return IPv6
	case ether.TypeVLAN, typeQinQ, typeOldQinQ:
		return VLAN
	case typeMPLS, typeMPLSMulticast:
		return MPLS
	case typePPPoE:
		return PPPoE
	case typeBackbone:
		return Backbone
	case typeJumboLLC:
		return SNAP
	case typeBridged:
		return Ethernet
	case typePPP:
		return PPP
	}
	return none
}

func (f *Frame) etherType(t uint16) Kind {
	if kind := kindOfType(t); kind != none {
		return kind
	}
	return f.stop(etherType, t)
}

func (f *Frame) typeOrLength(t uint16) Kind {
	if t <= largestLength {
		return SNAP
	}
	return f.etherType(t)
}

func (f *Frame) ethernet(b []byte) Kind {
	if len(b) < ether.HeaderLen {
		return f.short()
	}
	f.at += ether.HeaderLen
	return f.typeOrLength(be16(b[12:]))
}

func (f *Frame) vlan(b []byte) Kind {
	var tag layers.Dot1Q
	if len(b) < ether.TagLen || tag.DecodeFromBytes(b, gopacket.NilDecodeFeedback) != nil {
		return f.short()
	}
	f.VLAN, f.current().ID = tag.VLANIdentifier, uint32(tag.VLANIdentifier)
	f.at += ether.TagLen
	return f.typeOrLength(uint16(tag.Type))
}

// backbone reads an I-TAG, for which gopacket has no layer.
func (f *Frame) backbone(b []byte) Kind {
	if len(b) < 4 {
		return f.short()
	}
	f.current().ID = be32(b) & 0xffffff
	f.at += 4
	return Ethernet
}

// snap reads an LLC header and, where one follows, a SNAP header (RFC 1042).
func (f *Frame) snap(b []byte) Kind {
	const llcLen, snapLen, ipAddress = 3, 5, 0x06
	var llc layers.LLC
	var snap layers.SNAP
	switch {
	case len(b) <= llcLen || llc.DecodeFromBytes(b, gopacket.NilDecodeFeedback) != nil:
		return f.short()
	case llc.DSAP == ipAddress && llc.SSAP == ipAddress:
		return f.bareIP(len(llc.Contents))
	case llc.DSAP != snapAddress || llc.SSAP != snapAddress:
		return f.stop(named, otherLLC)
	case len(llc.Payload) < snapLen || snap.DecodeFromBytes(llc.Payload, gopacket.NilDecodeFeedback) != nil:
		return f.short()
	}
	f.at += len(llc.Contents) + snapLen
	// Under any other organisation's code, the type is that organisation's own.
	if code := [3]byte(snap.OrganizationalCode); code != [3]byte{} && code != [3]byte{0, 0, 0xf8} {
		return f.stop(named, otherLLC)
	}
	if f.announced == 0 && !f.HasIP {
		f.announced, f.announcedAt = uint16(snap.Type), f.at
	}
	return f.etherType(uint16(snap.Type))
}

// mpls reads one label. gopacket's MPLS, PPPoE and PPP layers cannot decode in place.
func (f *Frame) mpls(b []byte) Kind {
	const bottomOfStack = 0x100
	if len(b) < 4 {
		return f.short()
	}
	f.current().ID = be32(b) >> 12
	if f.at += 4; be32(b)&bottomOfStack == 0 {
		return MPLS
	}
	return f.labelled(b[4:])
}

// labelled guesses what a label stack carries, which only its routers know: IP,
// or an Ethernet pseudowire with or without a control word (RFC 4385, RFC 4448).
func (f *Frame) labelled(b []byte) Kind {
	const controlWord, associatedChannel = 4, 1
	ethernetAt := func(at int) bool {
		if len(b) < at+ether.HeaderLen {
			return false
		}
		t := be16(b[at+12:])
		return kindOfType(t) != none || etherTypes[t].name != ""
	}
	if len(b) < ipv4Len {
		return f.short()
	}
	version, rest := b[0]>>4, f.Length-f.at
	switch {
	case version == 4 && (ether.Sum(b[:min(int(b[0]&0xf)*4, len(b))], 0) == 0xffff || !ethernetAt(0)):
		return IPv4
	case version == 6 && (ipv6Len+int(be16(b[4:])) == rest || !ethernetAt(0)):
		return IPv6
	case version == 0 && ethernetAt(controlWord):
		f.at += controlWord
		return Ethernet
	case ethernetAt(0):
		return Ethernet
	case version == associatedChannel:
		return f.stop(named, mplsControl)
	}
	return f.stop(hidden, mplsPayload)
}

func (f *Frame) pppoe(b []byte) Kind {
	const size, sessionData = 6, 0x1100
	switch {
	case len(b) < size:
		return f.short()
	case be16(b) != sessionData:
		return f.stop(etherType, typePPPoEDiscovery)
	}
	f.current().ID = uint32(be16(b[2:]))
	f.at += size
	return PPP
}

// ppp allows for both of RFC 1661's ways to shorten the header.
func (f *Frame) ppp(b []byte) Kind {
	const addressAndControl, firstControlProtocol = 0xff03, 0x8000
	const ip, ipv6, mpls, mplsMulticast = 0x21, 0x57, 0x281, 0x283
	if len(b) >= 2 && be16(b) == addressAndControl {
		b, f.at = b[2:], f.at+2
	}
	if len(b) < 2 {
		return f.short()
	}
	protocol, size := be16(b), 2
	if b[0]&1 != 0 {
		protocol, size = uint16(b[0]), 1
	}
	switch f.at += size; {
	case protocol == ip:
		return IPv4
	case protocol == ipv6:
		return IPv6
	case protocol == mpls, protocol == mplsMulticast:
		return MPLS
	case protocol >= firstControlProtocol:
		return f.stop(named, pppControl)
	}
	return f.stop(pppProtocol, protocol)
}
