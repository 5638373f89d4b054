package capture

import (
	"encoding/binary"
	"math/bits"

	"github.com/byteclock/byteclock/internal/units"
)

// The block format, as in draft-ietf-opsawg-pcapng.
const (
	blockSection   = 0x0a0d0d0a
	blockInterface = 1
	blockObsolete  = 2
	blockSimple    = 3
	blockEnhanced  = 6

	byteOrderMagic = 0x1a2b3c4d
	// blockFrameLen is a block's type and the two copies of its length.
	blockFrameLen = 12

	optionEnd        = 0
	optionResolution = 9
	optionOffset     = 14

	maxInterfaces = 1 << 16
)

// leastBody is the size of the fixed fields of each block that is read. Blocks
// with none here are skipped.
func leastBody(kind uint32) int {
	switch kind {
	case blockSection:
		return 16
	case blockInterface:
		return 8
	case blockSimple:
		return 4
	case blockObsolete, blockEnhanced:
		return 20
	}
	return 0
}

// link is an interface that packets were captured on.
type link struct {
	kind           Link
	snap           uint32
	ticksPerSecond uint64
	offsetSeconds  int64
}

func (l link) time(ticks uint64) units.Time {
	high, low := bits.Mul64(ticks%l.ticksPerSecond, 1e9)
	nanos, _ := bits.Div64(high, low, l.ticksPerSecond)
	return units.Time((int64(ticks/l.ticksPerSecond)+l.offsetSeconds)*1e9 + int64(nanos))
}

// readBlock consumes one block, and reports whether it held a packet.
func (r *Reader) readBlock() (found bool, err error) {
	head, err := r.peek(blockFrameLen)
	if err != nil {
		return false, err
	}
	kind := r.order.Uint32(head)
	if kind == blockSection {
		if r.order = binary.LittleEndian; r.order.Uint32(head[8:]) != byteOrderMagic {
			r.order = binary.BigEndian
		}
		if r.order.Uint32(head[8:]) != byteOrderMagic {
			return false, damaged("a section has no byte-order mark")
		}
	}
	length, least := int(r.order.Uint32(head[4:])), leastBody(kind)
	if length < blockFrameLen+least || length%4 != 0 || (least > 0 && length > bufferSize) {
		return false, damaged("a block of type %#x claims %d bytes", kind, length)
	}
	if least == 0 {
		return false, r.skip(length)
	}
	block, err := r.take(length)
	if err != nil {
		return false, err
	}
	if int(r.order.Uint32(block[length-4:])) != length {
		return false, damaged("a block's two lengths differ")
	}
	switch body := block[8 : length-4]; kind {
	case blockSection:
		r.links = r.links[:0]
		if major := r.order.Uint16(body[4:]); major != 1 {
			return false, damaged("pcapng version %d is unknown", major)
		}
		return false, nil
	case blockInterface:
		return false, r.addInterface(body)
	case blockSimple:
		return true, r.readSimple(body)
	case blockObsolete:
		return true, r.readTimed(int(r.order.Uint16(body)), body)
	default:
		return true, r.readTimed(int(r.order.Uint32(body)), body)
	}
}

func (r *Reader) addInterface(body []byte) error {
	if len(r.links) == maxInterfaces {
		return damaged("a section has over %d interfaces", maxInterfaces)
	}
	added := link{kind: Link(r.order.Uint16(body)), snap: r.order.Uint32(body[4:]), ticksPerSecond: 1e6}
	for options := body[8:]; len(options) >= 4; {
		code, size := r.order.Uint16(options), int(r.order.Uint16(options[2:]))
		value := options[4:]
		if code == optionEnd || size > len(value) {
			break
		}
		switch {
		case code == optionResolution && size == 1:
			if added.ticksPerSecond = resolution(value[0]); added.ticksPerSecond == 0 {
				return damaged("time resolution %#x is too fine to count one second", value[0])
			}
		case code == optionOffset && size == 8:
			added.offsetSeconds = int64(r.order.Uint64(value))
		}
		options = value[(size+3)&^3:]
	}
	r.links = append(r.links, added)
	return nil
}

// resolution returns the ticks in a second, or zero if they overflow.
func resolution(code byte) uint64 {
	base, ticks := uint64(10), uint64(1)
	if code&0x80 != 0 {
		base = 2
	}
	for range code & 0x7f {
		var overflow uint64
		if overflow, ticks = bits.Mul64(ticks, base); overflow != 0 {
			return 0
		}
	}
	return ticks
}

func (r *Reader) readSimple(body []byte) error {
	if len(r.links) == 0 {
		return damaged("a packet comes before any interface")
	}
	first, length := r.links[0], int(r.order.Uint32(body))
	captured := min(length, len(body)-4)
	if first.snap != 0 {
		captured = min(captured, int(first.snap))
	}
	r.packet = Packet{Data: body[4 : 4+captured], Length: length, Time: r.packet.Time, Untimed: true, Link: first.kind}
	return nil
}

func (r *Reader) readTimed(index int, body []byte) error {
	if index >= len(r.links) {
		return damaged("a packet names interface %d, which was not described", index)
	}
	captured := int(r.order.Uint32(body[12:]))
	if captured > len(body)-20 {
		return damaged("a packet of %d bytes overruns its block", captured)
	}
	on := r.links[index]
	r.packet = Packet{
		Data:      body[20 : 20+captured],
		Length:    int(r.order.Uint32(body[16:])),
		Time:      on.time(uint64(r.order.Uint32(body[4:]))<<32 | uint64(r.order.Uint32(body[8:]))),
		Link:      on.kind,
		Interface: index,
	}
	return nil
}
