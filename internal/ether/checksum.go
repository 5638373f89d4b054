package ether

import (
	"encoding/binary"
	"math/bits"
)

// Sum adds data to start in one's complement (RFC 1071).
func Sum(data []byte, start uint16) uint16 {
	// The sum is the same in either byte order, so add in the cheap one.
	sum, carry := uint64(bits.ReverseBytes16(start)), uint64(0)
	for ; len(data) >= 32; data = data[32:] {
		sum, carry = bits.Add64(sum, binary.LittleEndian.Uint64(data), 0)
		sum, carry = bits.Add64(sum, binary.LittleEndian.Uint64(data[8:]), carry)
		sum, carry = bits.Add64(sum, binary.LittleEndian.Uint64(data[16:]), carry)
		sum, carry = bits.Add64(sum, binary.LittleEndian.Uint64(data[24:]), carry)
		sum, carry = bits.Add64(sum, 0, carry)
		sum += carry
	}
	sum = sum>>32 + sum&0xffffffff
	for ; len(data) >= 2; data = data[2:] {
		sum += uint64(binary.LittleEndian.Uint16(data))
	}
	if len(data) == 1 {
		sum += uint64(data[0])
	}
	return bits.ReverseBytes16(Fold(sum))
}

// Fold reduces a plain sum of 16-bit words to their one's complement sum.
func Fold(sum uint64) uint16 {
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return uint16(sum)
}

// PseudoSum returns the sum of the pseudo-header that TCP and UDP checksums cover.
func (l *Layout) PseudoSum(frame []byte) uint16 {
	return Sum(l.addresses(frame), Fold(uint64(l.Protocol)+uint64(l.End-l.Transport)))
}

// Rewrite stores value in a 16-bit field and adjusts the checksum that covers
// it (RFC 1624, equation 3). A checksum that was wrong stays wrong.
func Rewrite(field, checksum []byte, value uint16) {
	sum := uint64(^binary.BigEndian.Uint16(checksum)) + uint64(^binary.BigEndian.Uint16(field)) + uint64(value)
	binary.BigEndian.PutUint16(field, value)
	binary.BigEndian.PutUint16(checksum, ^Fold(sum))
}

// Complement turns a sum into a checksum. It avoids zero, which in UDP means that there is none.
func Complement(sum uint16) uint16 {
	if sum == 0xffff {
		return sum
	}
	return ^sum
}
