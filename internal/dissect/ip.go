package dissect

// IP and its transports: the plain path, read here for speed, and because
// gopacket refuses a header whose options the snap length has cut.

import (
	"iter"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/byteclock/byteclock/internal/ether"
)

const (
	ipv4Len = 20
	ipv6Len = 40
	udpLen  = 8
	tcpLen  = 20
	// tcpNeeded is the TCP header up to and including its flags.
	tcpNeeded = 14
)

// IP protocol numbers that are opened.
const (
	protocolHopByHop       = 0
	protocolICMP           = 1
	protocolIPv4           = 4
	protocolIPv6           = 41
	protocolRouting        = 43
	protocolFragment       = 44
	protocolGRE            = 47
	protocolAuthentication = 51
	protocolICMPv6         = 58
	protocolNothing        = 59
	protocolDestination    = 60
	protocolEtherIP        = 97
	protocolMPLS           = 137
	protocolEthernet       = 143
)

func (f *Frame) ipv4(b []byte) Kind {
	const fragmentBits = 0x3fff
	if len(b) < ipv4Len {
		return f.short()
	}
	size, total := int(b[0]&0xf)*4, int(be16(b[2:]))
	if total == 0 { // left for the NIC to fill in, or over 64 KiB
		total = f.Length - f.at
	}
	if b[0]>>4 != 4 || size < ipv4Len || total < size {
		return f.malformed()
	}
	if f.enterIP(false, size, total, b[9]); be16(b[6:])&fragmentBits != 0 {
		return f.stop(fragment, 0)
	}
	return f.protocol()
}

func (f *Frame) ipv6(b []byte) Kind {
	if len(b) < ipv6Len {
		return f.short()
	}
	if b[0]>>4 != 6 {
		return f.malformed()
	}
	total := ipv6Len + int(be16(b[4:]))
	if total == ipv6Len && b[6] != protocolNothing { // as for IPv4
		total = f.Length - f.at
	}
	f.enterIP(true, ipv6Len, total, b[6])
	return f.protocol()
}

func (f *Frame) enterIP(ipv6 bool, size, total int, protocol uint8) {
	f.Network, f.Transport, f.End, f.Protocol, f.IPv6 = f.at, f.at+size, f.at+total, protocol, ipv6
	f.HasIP, f.inner, f.at = true, f.depth-1, f.Transport
}

// protocol goes on to what the IP header, or its last extension, announced.
func (f *Frame) protocol() Kind {
	switch f.Protocol {
	case ether.TCP:
		return f.tcp(f.rest())
	case ether.UDP:
		return UDP
	case protocolHopByHop, protocolRouting, protocolFragment, protocolDestination, protocolAuthentication:
		return Extension
	case protocolIPv4:
		return IPv4
	case protocolIPv6:
		return IPv6
	case protocolGRE:
		return GRE
	case protocolMPLS:
		return MPLS
	case protocolEtherIP:
		f.at += 2
		return Ethernet
	case protocolEthernet:
		return Ethernet
	case protocolICMP, protocolICMPv6:
		if quotesTCP(f.Protocol, f.rest()) {
			return f.stop(hidden, quotedTCP)
		}
	}
	return f.stop(ipProtocol, uint16(f.Protocol))
}

// extension leaves the protocol number that announced the header as its ID.
func (f *Frame) extension(b []byte) Kind {
	const leastLen, fragmentBits = 8, 0xfff9
	if len(b) < leastLen {
		return f.short()
	}
	f.current().ID = uint32(f.Protocol)
	switch f.Protocol {
	case protocolFragment:
		// With no offset and no more to come, it is a whole packet (RFC 6946).
		if be16(b[2:])&fragmentBits != 0 {
			return f.stop(fragment, 0)
		}
		f.at += leastLen
	case protocolAuthentication:
		f.at += (int(b[1]) + 2) * 4
	default:
		var skipper layers.IPv6ExtensionSkipper
		if len(b) < (int(b[1])+1)*8 || skipper.DecodeFromBytes(b, gopacket.NilDecodeFeedback) != nil {
			return f.short()
		}
		f.at += len(skipper.Contents)
	}
	f.Protocol, f.Transport = b[0], f.at
	return f.protocol()
}

func (f *Frame) tcp(b []byte) Kind {
	switch {
	case len(b) < tcpNeeded && len(f.Data) < f.Length:
		return f.stop(cutShort, 0)
	case len(b) < tcpNeeded, b[12]>>4 < tcpLen/4, f.at+int(b[12]>>4)*4 > f.End:
		return f.stop(hidden, malformedTCP)
	}
	f.Content = TCP
	return none
}

// quotesTCP reports whether an ICMP message is an error about a TCP packet,
// which Wireshark counts as one.
func quotesTCP(protocol uint8, b []byte) bool {
	const quoteAt, firstInformational = 8, 128
	const unreachable, quench, redirect, expired, badParameter = 3, 4, 5, 11, 12
	if len(b) < quoteAt+ipv4Len {
		return false
	}
	if protocol == protocolICMPv6 {
		return b[0] < firstInformational && b[quoteAt+6] == ether.TCP
	}
	switch b[0] {
	case unreachable, quench, redirect, expired, badParameter:
		return b[quoteAt+9] == ether.TCP
	}
	return false
}

// Kinds of TCP option.
const (
	OptionMSS    = 2
	OptionSACK   = 5
	OptionStamps = 8
)

// TCPOptions yields the kind and value of each option that was captured whole.
// The frame's Content must be TCP.
func (f *Frame) TCPOptions() iter.Seq2[uint8, []byte] {
	return func(yield func(uint8, []byte) bool) {
		const end, pad = 0, 1
		tcp := f.Data[f.Transport:]
		options := tcp[min(tcpLen, len(tcp)):min(int(tcp[12]>>4)*4, len(tcp))]
		for len(options) >= 2 && options[0] != end {
			size := int(options[1])
			if options[0] == pad {
				size = 1
			} else if size < 2 || size > len(options) || !yield(options[0], options[2:size]) {
				return
			}
			options = options[size:]
		}
	}
}
