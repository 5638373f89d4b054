package replay

// What a NIC does for the sender with offloads on: it cuts a large TCP segment
// into frames. Undoing the receiver's GRO is the same.

import (
	"net/netip"
	"slices"

	"github.com/byteclock/byteclock/internal/dissect"
	"github.com/byteclock/byteclock/internal/ether"
)

const (
	ipv4Len, ipv6Len, tcpLen = 20, 40, 20

	// Places in the IPv4, TCP and UDP headers.
	ipChecksum             = 10
	tcpFlags, tcpChecksum  = 13, 16
	udpLength, udpChecksum = 4, 6

	flagSYN = 0x02

	// leastMSS is the smallest that Linux honours.
	leastMSS = 48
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
		if kind == dissect.OptionMSS && len(value) == 2 && be16(value) >= leastMSS && (h[key] == 0 || be16(value) < h[key]) {
			h[key] = be16(value)
		}
	}
	return 0
}

// finishSegment makes frame, which has whole's headers, the index'th of its
// pieces, offset bytes into its payload.
func finishSegment(whole *dissect.Frame, frame []byte, index, offset int, last bool) {
	tcp := frame[whole.Transport:]
	ether.CutTCP(tcp, offset, last)
	headers := whole.Headers()
	setChecksum(tcp, tcpChecksum, pseudoSum(headers, frame, ether.TCP, len(tcp)))
	// An outer checksum covers the inner headers, so those come first.
	for i, h := range slices.Backward(headers) {
		resize(headers[:i], h, frame)
		if h.Kind == dissect.IPv4 {
			ip := frame[h.Offset:]
			put16(ip[4:], int(be16(ip[4:]))+index)
			setChecksum(ip[:ip[0]&0xf*4], ipChecksum, 0)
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
