package capture

import (
	"encoding/binary"

	"github.com/byteclock/byteclock/internal/units"
)

// The classic format, as in draft-ietf-opsawg-pcap.
const (
	magicMicro = 0xa1b2c3d4
	magicNano  = 0xa1b23c4d
	// magicModified marks the variant that some routers write, with eight more
	// bytes in each record's header.
	magicModified = 0xa1b2cd34

	pcapHeaderLen = 24
	pcapRecordLen = 16
)

// pcapFormat returns the byte order that head's magic number shows, or nil.
func pcapFormat(head []byte) (order binary.ByteOrder, ticksPerSecond uint64) {
	for _, order := range [...]binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		switch order.Uint32(head) {
		case magicMicro, magicModified:
			return order, 1e6
		case magicNano:
			return order, 1e9
		}
	}
	return nil, 0
}

func (r *Reader) readPcapHeader() error {
	header, err := r.take(pcapHeaderLen)
	if err != nil {
		return err
	}
	order, ticks := pcapFormat(header)
	if major := order.Uint16(header[4:]); major != 2 {
		return damaged("pcap version %d is unknown", major)
	}
	if r.order, r.recordLen = order, pcapRecordLen; order.Uint32(header) == magicModified {
		r.recordLen += 8
	}
	// The upper half of the link field describes the FCS.
	r.links = append(r.links[:0], link{kind: Link(order.Uint32(header[20:])), ticksPerSecond: ticks})
	return nil
}

func (r *Reader) readPcapRecord() (found bool, err error) {
	header, err := r.peek(pcapRecordLen)
	if err != nil {
		return false, err
	}
	// Files joined with cat have a file header here. As a time, each magic
	// number is one second in history, and the version rules that out too.
	if order, _ := pcapFormat(header); order != nil && order.Uint16(header[4:]) == 2 && order.Uint16(header[6:]) == 4 {
		return false, r.readPcapHeader()
	}
	captured := r.order.Uint32(header[8:])
	if int(captured) > bufferSize-r.recordLen {
		return false, damaged("a packet claims %d bytes", captured)
	}
	record, err := r.take(r.recordLen + int(captured))
	if err != nil {
		return false, err
	}
	only := r.links[0]
	seconds, ticks := units.Time(r.order.Uint32(record)), uint64(r.order.Uint32(record[4:]))
	r.packet = Packet{
		Data:   record[r.recordLen:],
		Length: int(r.order.Uint32(record[12:])),
		Time:   seconds*1e9 + only.time(ticks),
		Link:   only.kind,
	}
	return true, nil
}
