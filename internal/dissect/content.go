package dissect

import (
	"fmt"

	"github.com/byteclock/byteclock/internal/ether"
)

// Content is what a frame holds behind the headers that were opened. Values can
// be compared, and serve as keys of a map.
type Content struct {
	class  class
	number uint16
}

var (
	// TCP is a segment whose header is sound, and was captured as far as its flags.
	TCP = Content{ipProtocol, ether.TCP}
	// Datagram is UDP that is no known tunnel.
	Datagram = Content{ipProtocol, ether.UDP}
	// CutShort means that the snap length hid a header.
	CutShort = Content{class: cutShort}
	// Fragment is a piece of an IP packet.
	Fragment = Content{class: fragment}
)

// class says what a Content's number means.
type class uint8

const (
	linkType class = iota
	etherType
	pppProtocol
	ipProtocol
	udpTunnel
	// The number of these two is a place in names. What is hidden may hold TCP.
	named
	hidden
	// The number of a malformed header is its Kind.
	malformed
	fragment
	cutShort
	tooDeep
)

const (
	netlinkMessage = iota
	wifiControl
	wifiEncrypted
	wifiAggregate
	otherLLC
	mplsControl
	mplsPayload
	pppControl
	tunnelControl
	routedGRE
	gpePayload
	quotedTCP
	malformedTCP
)

var names = [...]string{
	netlinkMessage: "netlink",
	wifiControl:    "802.11 management or control",
	wifiEncrypted:  "encrypted 802.11",
	wifiAggregate:  "802.11 A-MSDU",
	otherLLC:       "LLC, such as spanning tree",
	mplsControl:    "MPLS control",
	mplsPayload:    "unknown MPLS payload",
	pppControl:     "PPP control",
	tunnelControl:  "tunnel control",
	routedGRE:      "GRE with a source route",
	gpePayload:     "unknown VXLAN-GPE payload",
	quotedTCP:      "TCP quoted in an ICMP error",
	malformedTCP:   "malformed TCP",
}

// protocol describes a number that is not opened. One that wraps may carry IP packets.
type protocol struct {
	name  string
	wraps bool
}

const (
	typePPPoEDiscovery = 0x8863
	protocolL2TP       = 115
)

var etherTypes = map[uint16]protocol{
	0x0806: {name: "ARP"}, 0x0842: {name: "Wake-on-LAN"}, 0x6002: {name: "DEC MOP"}, 0x8035: {name: "RARP"},
	0x809b: {name: "AppleTalk"}, 0x80f3: {name: "AppleTalk ARP"}, 0x8137: {name: "IPX"}, 0x8808: {name: "MAC control"},
	0x8809: {name: "LACP or link OAM"}, typePPPoEDiscovery: {name: "PPPoE discovery"}, 0x888e: {name: "EAPOL"},
	0x8892: {name: "PROFINET"}, 0x88a2: {name: "ATA over Ethernet"}, 0x88a4: {name: "EtherCAT"}, 0x88b8: {name: "GOOSE"},
	0x88cc: {name: "LLDP"}, 0x88f7: {name: "PTP"}, 0x8902: {name: "CFM"}, 0x8906: {name: "FCoE"}, 0x9000: {name: "loopback test"},
	0x22f3: {"TRILL", true}, 0x88e5: {"MACsec", true}, 0x8903: {"FabricPath", true}, 0x8909: {"Cisco metadata", true},
	0x8926: {"VN-Tag", true}, 0x894f: {"NSH", true},
}

var ipProtocols = map[uint16]protocol{
	protocolICMP: {name: "ICMP"}, 2: {name: "IGMP"}, ether.TCP: {name: "TCP"}, ether.UDP: {name: "UDP"}, 33: {name: "DCCP"},
	46: {name: "RSVP"}, protocolICMPv6: {name: "ICMPv6"}, protocolNothing: {name: "empty IPv6"}, 88: {name: "EIGRP"},
	89: {name: "OSPF"}, 112: {name: "VRRP"}, 132: {name: "SCTP"}, 136: {name: "UDP-Lite"},
	50: {"ESP", true}, 103: {"PIM", true}, 108: {"IPComp", true}, protocolL2TP: {"L2TPv3", true}, 135: {"IPv6 mobility", true},
}

// closedTunnel names the tunnel on a UDP port, if it is one that is not opened.
func closedTunnel(port uint16) string {
	switch port {
	case 1194:
		return "OpenVPN"
	case 3544:
		return "Teredo"
	case 4341:
		return "LISP"
	case 4500:
		return "ESP in UDP"
	case 5072:
		return "AYIYA"
	case 5247:
		return "CAPWAP"
	case 6343:
		return "sFlow"
	case 37008:
		return "TZSP"
	case 51820:
		return "WireGuard"
	}
	return ""
}

// Unopened reports whether the content may be, or hold, a TCP packet that was not reached.
func (c Content) Unopened() bool {
	var p protocol
	switch c.class {
	case named:
		return false
	case etherType:
		p = etherTypes[c.number]
	case ipProtocol:
		p = ipProtocols[c.number]
	}
	return p.wraps || p.name == ""
}

func (c Content) String() string {
	switch c.class {
	case linkType:
		return fmt.Sprintf("link type %d", c.number)
	case etherType:
		return nameOr(etherTypes, "EtherType 0x%04x", c.number)
	case pppProtocol:
		return fmt.Sprintf("PPP protocol 0x%04x", c.number)
	case ipProtocol:
		return nameOr(ipProtocols, "IP protocol %d", c.number)
	case udpTunnel:
		return closedTunnel(c.number)
	case named, hidden:
		return names[c.number]
	case malformed:
		return fmt.Sprintf("malformed %v header", Kind(c.number))
	case fragment:
		return "IP fragment"
	case cutShort:
		return "header cut by the snap length"
	}
	return fmt.Sprintf("over %d headers deep", MaxDepth)
}

func nameOr(known map[uint16]protocol, format string, number uint16) string {
	if name := known[number].name; name != "" {
		return name
	}
	return fmt.Sprintf(format, number)
}
