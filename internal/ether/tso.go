package ether

import "encoding/binary"

// CutTCP turns a copy of a large segment's TCP header into that of the piece which
// starts offset bytes into its payload, as a NIC does. The checksum is left to do.
func CutTCP(header []byte, offset int, last bool) {
	const (
		sequence, flags    = 4, 13
		fin, syn, psh, cwr = 0x01, 0x02, 0x08, 0x80
	)
	binary.BigEndian.PutUint32(header[sequence:], binary.BigEndian.Uint32(header[sequence:])+uint32(offset))
	if offset > 0 {
		header[flags] &^= cwr | syn
	}
	if !last {
		header[flags] &^= fin | psh
	}
}
