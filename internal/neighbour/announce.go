package neighbour

import (
	"encoding/binary"
	"net/netip"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/byteclock/byteclock/internal/ether"
)

// Announce returns a frame that tells switches and routers where an address is.
// For one of our own that is a gratuitous ARP or an unsolicited advertisement; for
// a multicast group, a membership report.
func (t *Table) Announce(addr netip.Addr) []byte {
	addr = addr.WithZone("")
	switch {
	case addr.IsMulticast() && addr.Is4():
		return t.igmpReport(addr)
	case addr.IsMulticast():
		return t.mldReport(addr)
	case addr.Is4():
		return t.question(addr, addr)
	}
	all := netip.IPv6LinkLocalAllNodes()
	mac := groupMAC(all)
	return t.icmp6(mac[:], addr, all, layers.ICMPv6TypeNeighborAdvertisement, &layers.ICMPv6NeighborAdvertisement{
		Flags: override, TargetAddress: addr.AsSlice(),
		Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptTargetAddress, Data: t.mac[:]}},
	})
}

// igmpReport is of version 2 (RFC 2236), which every later router accepts.
func (t *Table) igmpReport(group netip.Addr) []byte {
	const membershipReport, routerAlert = 0x16, 148
	message := append([]byte{membershipReport, 0, 0, 0}, group.AsSlice()...)
	binary.BigEndian.PutUint16(message[2:], ^ether.Sum(message, 0))
	source, mac := netip.IPv4Unspecified(), groupMAC(group)
	if t.local.Addr().Is4() {
		source = t.local.Addr()
	}
	return t.build(mac[:], layers.EthernetTypeIPv4, &layers.IPv4{
		Version: 4, TTL: 1, Protocol: layers.IPProtocolIGMP, SrcIP: source.AsSlice(), DstIP: group.AsSlice(),
		Options: []layers.IPv4Option{{OptionType: routerAlert, OptionLength: 4, OptionData: []byte{0, 0}}},
	}, gopacket.Payload(message))
}

// mldReport is of version 1 (RFC 2710). It must come from a link-local address,
// so one is made from the MAC address.
func (t *Table) mldReport(group netip.Addr) []byte {
	m, mac := t.mac, groupMAC(group)
	source := []byte{0: 0xfe, 1: 0x80, 8: m[0] ^ 2, m[1], m[2], 0xff, 0xfe, m[3], m[4], m[5]}
	ip := &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolIPv6HopByHop, HopLimit: 1, SrcIP: source, DstIP: group.AsSlice()}
	routerAlert := gopacket.Payload{byte(layers.IPProtocolICMPv6), 0, 5, 2, 0, 0, 1, 0}
	icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(layers.ICMPv6TypeMLDv1MulticastListenerReportMessage, 0)}
	if icmp.SetNetworkLayerForChecksum(ip) != nil {
		return nil
	}
	return t.build(mac[:], layers.EthernetTypeIPv6, ip, routerAlert, icmp, gopacket.Payload(append(make([]byte, 4), group.AsSlice()...)))
}
