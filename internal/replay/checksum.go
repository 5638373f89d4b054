package replay

import (
	"slices"

	"github.com/byteclock/byteclock/internal/dissect"
	"github.com/byteclock/byteclock/internal/ether"
)

// finishChecksums completes what the sender left for its NIC, and reports
// whether there was any. A TCP or UDP checksum then holds only the
// pseudo-header's sum. Windows and macOS also leave IPv4's as zero, and at times
// TCP's or the length.
func finishChecksums(f *dissect.Frame) (finished bool) {
	o, ok := outermost(f)
	if !ok {
		return false
	}
	if ip := f.Data[o.Network:]; !o.IPv6 && int(ip[0]&0xf)*4 <= len(ip) && be16(ip[ipChecksum:]) == 0 && ether.Sum(ip[:ip[0]&0xf*4], 0) != 0xffff {
		if be16(ip[2:]) == 0 && o.End-o.Network < 1<<16 {
			put16(ip[2:], o.End-o.Network)
		}
		setChecksum(ip[:ip[0]&0xf*4], ipChecksum, 0)
		finished = true
	}
	headers := f.Headers()
	if f.Content == dissect.TCP {
		finished = finish(f.Data[f.Transport:], f.End-f.Transport, tcpChecksum, pseudoSum(headers, f.Data, ether.TCP, f.End-f.Transport), finished) || finished
	}
	for i, h := range slices.Backward(headers) {
		if udp := f.Data[h.Offset:]; h.Kind == dissect.UDP {
			length := int(be16(udp[udpLength:]))
			finished = finish(udp, length, udpChecksum, pseudoSum(headers[:i], f.Data, ether.UDP, length), false) || finished
		}
	}
	return finished
}

// finish completes the checksum of a segment of the given length, if it holds
// the pseudo-header's sum or, where that counts too, zero.
func finish(segment []byte, length, field int, pseudo uint16, orZero bool) bool {
	// What the snap length cut is sent as zeros, which add nothing.
	segment = segment[:min(length, len(segment))]
	if field+2 > len(segment) || be16(segment[field:]) != pseudo && !(orZero && be16(segment[field:]) == 0) {
		return false
	}
	setChecksum(segment, field, pseudo)
	return true
}

// setChecksum sums data, with its field as zero, onto start.
func setChecksum(data []byte, field int, start uint16) {
	put16(data[field:], 0)
	put16(data[field:], int(ether.Complement(ether.Sum(data, start))))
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
