package replay

// What a NIC does for the sender with offloads on: it cuts a large TCP segment
// into frames, and finishes checksums. Undoing the receiver's GRO is the same.

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/byteclock/byteclock/internal/dissect"
	"github.com/byteclock/byteclock/internal/ether"
)

const (
	ipv4Len, ipv6Len, tcpLen = 20, 40, 20

	// Places in the TCP and UDP headers.
	tcpSequence, tcpFlags, tcpChecksum = 4, 13, 16
	udpLength, udpChecksum             = 4, 6

	flagFIN, flagSYN, flagPSH, flagCWR = 0x01, 0x02, 0x08, 0x80

	// maxHandshakes bounds the connections whose segment size is remembered.
	maxHandshakes = 1 << 18
)

// handshakes holds the least segment size that the ends of each connection announced.
type handshakes map[[2]netip.AddrPort]uint16

// follow learns from a SYN. For any other segment, it returns the payload that
// fits beside its options, or zero if that is unknown.
func (h handshakes) follow(f *dissect.Frame) uint16 {
	if f.Content != dissect.TCP {
		return 0
	}
	from, to := f.Ends()
	if from.Compare(to) > 0 {
		from, to = to, from
	}
	key := [2]netip.AddrPort{from, to}
	if f.Data[f.Transport+tcpFlags]&flagSYN == 0 {
		fixed := ipv4Len + tcpLen
		if f.IPv6 {
			fixed = ipv6Len + tcpLen
		}
		return uint16(max(int(h[key])-(tcpEnd(f)-f.Network-fixed), 0))
	}
	if len(h) == maxHandshakes {
		clear(h)
	}
	for kind, value := range f.TCPOptions() {
		if kind == dissect.OptionMSS && len(value) == 2 && (h[key] == 0 || be16(value) < h[key]) {
			h[key] = be16(value)
		}
	}
	return 0
}

// finishSegment makes frame, which has whole's headers, the index'th of its
// pieces, offset bytes into its payload.
func finishSegment(whole *dissect.Frame, frame []byte, index, offset int, last bool) {
	tcp := frame[whole.Transport:]
	binary.BigEndian.PutUint32(tcp[tcpSequence:], binary.BigEndian.Uint32(tcp[tcpSequence:])+uint32(offset))
	if index > 0 {
		tcp[tcpFlags] &^= flagCWR | flagSYN
	}
	if !last {
		tcp[tcpFlags] &^= flagFIN | flagPSH
	}
	headers := whole.Headers()
	setChecksum(tcp, tcpChecksum, pseudoSum(headers, frame, ether.TCP, len(tcp)))
	// An outer checksum covers the inner headers, so those come first.
	for i, h := range slices.Backward(headers) {
		resize(headers[:i], h, frame)
		if h.Kind == dissect.IPv4 {
			ip := frame[h.Offset:]
			put16(ip[4:], int(be16(ip[4:]))+index)
			setChecksum(ip[:ip[0]&0xf*4], 10, 0)
		}
	}
}

// resize makes a header, which lies within outer, describe all the rest of the frame.
func resize(outer []dissect.Header, h dissect.Header, frame []byte) {
	const greHasChecksum, l2tpHasLength = 0x80, 0x40
	switch b := frame[h.Offset:]; {
	case h.Kind == dissect.IPv4:
		put16(b[2:], len(b))
	case h.Kind == dissect.IPv6:
		put16(b[4:], len(b)-ipv6Len)
	case h.Kind == dissect.UDP:
		if put16(b[udpLength:], len(b)); be16(b[udpChecksum:]) != 0 {
			setChecksum(b, udpChecksum, pseudoSum(outer, frame, ether.UDP, len(b)))
		}
	case h.Kind == dissect.GRE && b[0]&greHasChecksum != 0:
		setChecksum(b, 4, 0)
	case h.Kind == dissect.GTP:
		put16(b[2:], len(b)-8)
	case h.Kind == dissect.L2TP && b[0]&l2tpHasLength != 0:
		put16(b[2:], len(b))
	case h.Kind == dissect.PPPoE:
		put16(b[4:], len(b)-6)
	case h.Kind == dissect.SNAP && be16(frame[h.Offset-2:]) <= commonMTU:
		put16(frame[h.Offset-2:], len(b))
	}
}

// setChecksum sums data, with its field as zero, onto start.
func setChecksum(data []byte, field int, start uint16) {
	put16(data[field:], 0)
	put16(data[field:], int(complement(ether.Sum(data, start))))
}

// complement avoids zero, which in UDP means that there is no checksum.
func complement(sum uint16) uint16 {
	if sum == 0xffff {
		return sum
	}
	return ^sum
}

// pseudoSum returns the sum of the pseudo-header for what follows headers.
func pseudoSum(headers []dissect.Header, frame []byte, protocol uint8, length int) uint16 {
	sum := ether.Sum([]byte{0, protocol, byte(length >> 24), byte(length >> 16), byte(length >> 8), byte(length)}, 0)
	var final []byte
	for _, h := range slices.Backward(headers) {
		switch b := frame[h.Offset:]; {
		case h.Kind == dissect.IPv4:
			return ether.Sum(b[12:ipv4Len], sum)
		case h.Kind == dissect.IPv6 && final != nil:
			return ether.Sum(final, ether.Sum(b[8:24], sum))
		case h.Kind == dissect.IPv6:
			return ether.Sum(b[8:ipv6Len], sum)
		case final == nil:
			final = finalDestination(h, b)
		}
	}
	return sum
}

// finalDestination returns the address at which a routing header's route ends,
// if the packet is not there yet (RFC 8200, section 8.1).
func finalDestination(h dissect.Header, b []byte) []byte {
	const routing, listedInOrder, addressLen = 43, 0, 16
	if h.Kind != dissect.Extension || h.ID != routing || b[3] == 0 || b[1] < 2 {
		return nil
	}
	if b[2] == listedInOrder {
		return b[int(b[1])*8+8-addressLen:][:addressLen]
	}
	return b[8:][:addressLen]
}

// finishChecksum completes a TCP or UDP checksum that holds only the
// pseudo-header's sum, as Linux leaves it for the NIC.
func finishChecksum(f *dissect.Frame) bool {
	field := f.Transport + tcpChecksum
	if f.UDPPayload() != nil {
		field = f.Transport + udpChecksum
	} else if f.Content != dissect.TCP {
		return false
	}
	headers := f.Headers()
	for len(headers) > 0 && int(headers[len(headers)-1].Offset) >= f.Transport {
		headers = headers[:len(headers)-1]
	}
	if field+2 > len(f.Data) || be16(f.Data[field:]) != pseudoSum(headers, f.Data, f.Protocol, f.End-f.Transport) {
		return false
	}
	// What the snap length cut is sent as zeros, which add nothing.
	put16(f.Data[field:], int(complement(ether.Sum(f.Data[f.Transport:min(f.End, len(f.Data))], 0))))
	return true
}

const jumboOptionLen = 8

// hasJumboOption reports whether a TCP packet has the hop-by-hop header in which
// Linux keeps a length above 64 kB. It never reaches the wire.
func hasJumboOption(f *dissect.Frame) bool {
	const jumbo = 0xc2
	if f.Content != dissect.TCP || !f.IPv6 || f.Transport != f.Network+ipv6Len+jumboOptionLen {
		return false
	}
	ip := f.Data[f.Network:]
	return be16(ip[4:]) == 0 && ip[6] == 0 && ip[ipv6Len+2] == jumbo
}

func withoutJumboOption(f *dissect.Frame) []byte {
	data := slices.Concat(f.Data[:f.Network+ipv6Len], f.Data[f.Transport:])
	data[f.Network+6] = ether.TCP
	return data
}
