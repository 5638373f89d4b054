package rawsock

// A packet socket sees frames as the kernel holds them: merged by GRO or not
// yet cut by TSO and GSO, with checksums left for a NIC to finish, and with the
// VLAN tag set aside. This file does the NIC's part.

import (
	"encoding/binary"
	"hash/crc32"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/ether"
)

// offload is the kernel's struct virtio_net_hdr, which precedes each frame.
type offload struct {
	flags, kind                   uint8
	_, segmentSize                uint16
	checksumStart, checksumOffset uint16
}

const offloadLen = 10

// Where each protocol keeps its checksum.
const (
	udpChecksum  = 6
	sctpChecksum = 8
	tcpChecksum  = 16
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (o *offload) unfinished() bool { return o.flags&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM != 0 }

// finish completes the checksum of a frame that needs no cutting.
func (o *offload) finish(frame []byte) bool {
	if !o.unfinished() {
		return true
	}
	start, field := int(o.checksumStart), int(o.checksumStart)+int(o.checksumOffset)
	switch {
	case o.checksumOffset == sctpChecksum && field+4 <= len(frame):
		clear(frame[field : field+4])
		binary.LittleEndian.PutUint32(frame[field:], crc32.Checksum(frame[start:], castagnoli))
	case field+2 <= len(frame):
		putChecksum(frame[field:], ether.Sum(frame[start:], 0))
	default:
		return false
	}
	return true
}

func putChecksum(field []byte, sum uint16) { binary.BigEndian.PutUint16(field, ether.Complement(sum)) }

// insertTag puts a VLAN tag back in the frame that starts at room[ether.TagLen].
func insertTag(room []byte, protocol, control uint16) {
	const addresses = 12
	copy(room, room[ether.TagLen:ether.TagLen+addresses])
	binary.BigEndian.PutUint16(room[addresses:], protocol)
	binary.BigEndian.PutUint16(room[addresses+2:], control)
}

// segmenter cuts one TCP or UDP super-packet into the frames that it stands for.
type segmenter struct {
	layout          ether.Layout
	header, payload []byte
	size, count     int
}

// start takes a super-packet, or refuses one that it cannot cut into frames of
// at most limit bytes, such as one inside a tunnel.
func (s *segmenter) start(frame []byte, o offload, limit int) bool {
	l, ok := ether.Parse(frame)
	if !ok || o.unfinished() && int(o.checksumStart) != l.Transport {
		return false
	}
	end := l.Transport + 8
	switch kind := o.kind &^ unix.VIRTIO_NET_HDR_GSO_ECN; {
	case l.Protocol == ether.UDP && kind == unix.VIRTIO_NET_HDR_GSO_UDP_L4:
	case l.Protocol == ether.TCP && l.Transport+20 <= l.End && frame[l.Transport+12]>>4 >= 5:
		end = l.Transport + int(frame[l.Transport+12]>>4)*4
	default:
		return false
	}
	if end >= l.End || o.segmentSize == 0 || end+int(o.segmentSize) > limit {
		return false
	}
	*s = segmenter{layout: l, header: frame[:end], payload: frame[end:l.End], size: int(o.segmentSize)}
	s.dropJumboOption()
	return true
}

// dropJumboOption removes the hop-by-hop header in which Linux keeps the length
// of an IPv6 super-packet above 64 kB.
func (s *segmenter) dropJumboOption() {
	const fixed, length, jumbo = 40, 8, 0xc2
	ip := s.header[s.layout.Network:]
	if !s.layout.IPv6 || ip[6] != 0 || ip[fixed+1] != 0 || ip[fixed+2] != jumbo {
		return
	}
	ip[6] = ip[fixed]
	copy(ip[fixed:], ip[fixed+length:])
	s.header = s.header[:len(s.header)-length]
	s.layout.Transport -= length
}

func (s *segmenter) more() bool { return len(s.payload) > 0 }

// next builds the next frame in buffer.
func (s *segmenter) next(buffer []byte) []byte {
	size := min(s.size, len(s.payload))
	frame := append(append(buffer[:0], s.header...), s.payload[:size]...)
	s.payload = s.payload[size:]

	if !s.layout.IPv6 {
		id := frame[s.layout.Network+4:]
		binary.BigEndian.PutUint16(id, binary.BigEndian.Uint16(id)+uint16(s.count))
	}
	s.layout.Resize(frame)
	transport, field := frame[s.layout.Transport:], udpChecksum
	if s.layout.Protocol == ether.UDP {
		binary.BigEndian.PutUint16(transport[4:], uint16(len(transport)))
	} else {
		field = tcpChecksum
		ether.CutTCP(transport, s.count*s.size, !s.more())
	}
	clear(transport[field : field+2])
	putChecksum(transport[field:], ether.Sum(transport, s.layout.PseudoSum(frame)))
	s.count++
	return frame
}
