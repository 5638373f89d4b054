package edge

import (
	"encoding/binary"
	"net/netip"

	"github.com/byteclock/byteclock/internal/ether"
)

// spec describes a TCP segment to build.
type spec struct {
	from, to         netip.AddrPort
	vlans            []uint16
	dscp, ecn, flags uint8
	seq, ack         serial
	window           int
	options          []byte
	// payload is a count of zeros, which add nothing to a checksum.
	payload int
}

var be = binary.BigEndian

func (s spec) build() []byte {
	frame := make([]byte, 12, 128+s.payload)
	for _, id := range s.vlans {
		frame = be.AppendUint16(be.AppendUint16(frame, ether.TypeVLAN), id)
	}
	layout := ether.Layout{Network: len(frame) + 2, Protocol: ether.TCP, IPv6: s.from.Addr().Is6()}
	if layout.IPv6 {
		frame = append(frame, 0x86, 0xdd, 0x60|s.dscp>>2, s.dscp<<6|s.ecn<<4, 0, 0, 0, 0, ether.TCP, 64)
	} else {
		frame = append(frame, 0x08, 0, 0x45, s.dscp<<2|s.ecn, 0, 0, 0, 0, 0x40, 0, 64, ether.TCP, 0, 0)
	}
	frame = append(append(frame, s.from.Addr().AsSlice()...), s.to.Addr().AsSlice()...)
	layout.Transport = len(frame)
	frame = be.AppendUint16(be.AppendUint16(frame, s.from.Port()), s.to.Port())
	frame = be.AppendUint32(be.AppendUint32(frame, uint32(s.seq)), uint32(s.ack))
	words := (len(s.options) + 3) / 4
	frame = be.AppendUint16(append(frame, byte(5+words)<<4, s.flags), uint16(s.window))
	frame = append(append(frame, 0, 0, 0, 0), s.options...)
	frame = frame[:len(frame)+4*words-len(s.options)+s.payload]
	layout.Resize(frame)
	be.PutUint16(frame[layout.Transport+16:], ^ether.Sum(frame[layout.Transport:len(frame)-s.payload], layout.PseudoSum(frame)))
	return frame
}

// checksumRest is 0xffff for a good checksum.
func checksumRest(frame []byte) uint16 {
	layout, _ := ether.Parse(frame)
	return ether.Sum(frame[layout.Transport:layout.End], layout.PseudoSum(frame))
}

func synOptions(scale int) []byte {
	options := []byte{optionMSS, 4, 1460 >> 8, 1460 & 0xff}
	if scale >= 0 {
		options = append(options, optionScale, 3, byte(scale))
	}
	return options
}
