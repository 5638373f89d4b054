package neighbour

import (
	"encoding/binary"
	"math"
	"net"
	"net/netip"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// Only a message that no router has forwarded still has this hop limit.
	linkHopLimit = 255

	solicited, override = 0x40, 0x20
)

// Concerns is a quick test of whether Handle might want a frame.
func Concerns(frame []byte) bool {
	if len(frame) < 42 {
		return false
	}
	switch layers.EthernetType(frame[12])<<8 | layers.EthernetType(frame[13]) {
	case layers.EthernetTypeARP:
		return true
	case layers.EthernetTypeIPv4:
		return layers.IPProtocol(frame[14+9]) == layers.IPProtocolICMPv4
	case layers.EthernetTypeIPv6:
		return layers.IPProtocol(frame[14+6]) == layers.IPProtocolICMPv6
	}
	return false
}

// Handle learns from a frame, and returns the answer to send, if any.
func (t *Table) Handle(frame []byte, now units.Time) []byte {
	parts := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.NoCopy).Layers()
	if len(parts) < 2 {
		return nil
	}
	ethernet, ok := parts[0].(*layers.Ethernet)
	if !ok || MAC(ethernet.SrcMAC) == t.mac {
		return nil
	}
	switch header := parts[1].(type) {
	case *layers.ARP:
		return t.handleARP(header, now)
	case *layers.IPv4:
		if len(parts) > 2 {
			return t.handleICMPv4(ethernet.SrcMAC, header, parts[2])
		}
	case *layers.IPv6:
		if len(parts) > 2 && t.owns(address(header.DstIP)) {
			t.noteTooBig(parts[2])
		}
		if len(parts) > 3 {
			return t.handleICMPv6(ethernet.SrcMAC, header, parts[2], parts[3], now)
		}
	}
	return nil
}

func address(ip []byte) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr
}

func (t *Table) handleARP(arp *layers.ARP, now units.Time) []byte {
	if arp.Protocol != layers.EthernetTypeIPv4 || arp.HwAddressSize != 6 || arp.ProtAddressSize != 4 {
		return nil
	}
	sender, target := address(arp.SourceProtAddress), address(arp.DstProtAddress)
	forUs := t.owns(target)
	t.learn(sender, arp.SourceHwAddress, forUs, now)
	if !forUs || arp.Operation != layers.ARPRequest {
		return nil
	}
	return t.arp(layers.ARPReply, arp.SourceHwAddress, arp.SourceHwAddress, target, sender)
}

func (t *Table) handleICMPv4(from net.HardwareAddr, ip *layers.IPv4, next gopacket.Layer) []byte {
	echo, ok := next.(*layers.ICMPv4)
	if !ok || !t.owns(address(ip.DstIP)) {
		return nil
	}
	if echo.TypeCode == layers.CreateICMPv4TypeCode(layers.ICMPv4TypeDestinationUnreachable, layers.ICMPv4CodeFragmentationNeeded) {
		t.pathMTU.Store(uint32(echo.Seq)) // The MTU is where an echo has its number (RFC 1191).
	}
	if echo.TypeCode.Type() != layers.ICMPv4TypeEchoRequest {
		return nil
	}
	echo.TypeCode = layers.CreateICMPv4TypeCode(layers.ICMPv4TypeEchoReply, 0)
	reply := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolICMPv4, SrcIP: ip.DstIP, DstIP: ip.SrcIP}
	return t.build(from, layers.EthernetTypeIPv4, reply, echo, gopacket.Payload(echo.Payload))
}

// noteTooBig reads the MTU from a Packet Too Big message (RFC 4443 section 3.2).
func (t *Table) noteTooBig(next gopacket.Layer) {
	if icmp, ok := next.(*layers.ICMPv6); ok && icmp.TypeCode.Type() == layers.ICMPv6TypePacketTooBig && len(icmp.Payload) >= 4 {
		t.pathMTU.Store(min(binary.BigEndian.Uint32(icmp.Payload), math.MaxUint16))
	}
}

func (t *Table) handleICMPv6(from net.HardwareAddr, ip *layers.IPv6, icmp, body gopacket.Layer, now units.Time) []byte {
	sender, onLink := address(ip.SrcIP), ip.HopLimit == linkHopLimit
	switch message := body.(type) {
	case *layers.ICMPv6NeighborSolicitation:
		own := address(message.TargetAddress)
		if !onLink || !t.owns(own) {
			return nil
		}
		t.learn(sender, option(message.Options, layers.ICMPv6OptSourceAddress), true, now)
		advert := &layers.ICMPv6NeighborAdvertisement{
			Flags: solicited | override, TargetAddress: message.TargetAddress,
			Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptTargetAddress, Data: t.mac[:]}},
		}
		if sender.IsUnspecified() { // another host wants our address (RFC 4861 section 7.2.4)
			sender, advert.Flags = netip.IPv6LinkLocalAllNodes(), override
			group := groupMAC(sender)
			from = group[:]
		}
		return t.icmp6(from, own, sender, layers.ICMPv6TypeNeighborAdvertisement, advert)
	case *layers.ICMPv6NeighborAdvertisement:
		if onLink {
			t.learn(address(message.TargetAddress), option(message.Options, layers.ICMPv6OptTargetAddress), false, now)
		}
	case *layers.ICMPv6Echo:
		if icmp.LayerContents()[0] == layers.ICMPv6TypeEchoRequest && t.owns(address(ip.DstIP)) {
			return t.icmp6(from, address(ip.DstIP), sender, layers.ICMPv6TypeEchoReply, gopacket.Payload(icmp.LayerPayload()))
		}
	}
	return nil
}

func option(options layers.ICMPv6Options, kind layers.ICMPv6Opt) []byte {
	for _, o := range options {
		if o.Type == kind {
			return o.Data
		}
	}
	return nil
}

func (t *Table) question(own, hop netip.Addr) []byte {
	if hop.Is4() {
		return t.arp(layers.ARPRequest, layers.EthernetBroadcast, make([]byte, 6), own, hop)
	}
	b := hop.As16()
	group := netip.AddrFrom16([16]byte{0: 0xff, 1: 0x02, 11: 0x01, 12: 0xff, 13: b[13], 14: b[14], 15: b[15]})
	mac := groupMAC(group)
	return t.icmp6(mac[:], own, group, layers.ICMPv6TypeNeighborSolicitation, &layers.ICMPv6NeighborSolicitation{
		TargetAddress: b[:],
		Options:       layers.ICMPv6Options{{Type: layers.ICMPv6OptSourceAddress, Data: t.mac[:]}},
	})
}

func (t *Table) arp(operation uint16, to, targetMAC []byte, own, target netip.Addr) []byte {
	return t.build(to, layers.EthernetTypeARP, &layers.ARP{
		AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: operation,
		SourceHwAddress: t.mac[:], SourceProtAddress: own.AsSlice(),
		DstHwAddress: targetMAC, DstProtAddress: target.AsSlice(),
	})
}

func (t *Table) icmp6(toMAC net.HardwareAddr, own, to netip.Addr, kind uint8, body gopacket.SerializableLayer) []byte {
	ip := &layers.IPv6{
		Version: 6, NextHeader: layers.IPProtocolICMPv6, HopLimit: linkHopLimit,
		SrcIP: own.AsSlice(), DstIP: to.AsSlice(),
	}
	icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(kind, 0)}
	if icmp.SetNetworkLayerForChecksum(ip) != nil {
		return nil
	}
	return t.build(toMAC, layers.EthernetTypeIPv6, ip, icmp, body)
}

func (t *Table) build(to net.HardwareAddr, kind layers.EthernetType, parts ...gopacket.SerializableLayer) []byte {
	parts = append([]gopacket.SerializableLayer{&layers.Ethernet{SrcMAC: t.mac[:], DstMAC: to, EthernetType: kind}}, parts...)
	buffer := gopacket.NewSerializeBuffer()
	if gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, parts...) != nil {
		return nil
	}
	return buffer.Bytes()
}
