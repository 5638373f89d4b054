package wire

import (
	"encoding/binary"

	"github.com/byteclock/byteclock/internal/gcm"
)

// FrameType is a frame's first byte.
type FrameType byte

// Frame types. Padding and Stream run to the end of the packet.
const (
	Padding FrameType = iota
	Ack
	Stream
	End
	Window
	RateCap
	Challenge
	Response
	Report
	Close
	// Types from Extension up carry a length, so that those unknown can be skipped.
	Extension FrameType = 0x40
	// Moved tells a client that the server has followed it to another IP address.
	Moved = Extension
)

const (
	// StreamLen is what a Stream frame adds to its data: its type and offset.
	StreamLen = gcm.Lead
	// MaxReason is the longest text in a Close frame.
	MaxReason = 200
	// MaxOffset bounds stream offsets, so that sums of them cannot overflow.
	MaxOffset = 1 << 62
)

// Frame is one parsed frame.
type Frame struct {
	Type FrameType
	// Value is the offset, limit, rate or token.
	Value uint64
	// Body is the stream data, or the content of a frame that has a length.
	Body []byte
}

// NextFrame parses the first frame of the non-empty b.
func NextFrame(b []byte) (frame Frame, rest []byte, ok bool) {
	frame.Type, b = FrameType(b[0]), b[1:]
	switch frame.Type {
	case Padding:
		return frame, nil, true
	case Stream, End, Window, RateCap, Challenge, Response:
		if len(b) < 8 {
			return frame, nil, false
		}
		frame.Value, rest = binary.BigEndian.Uint64(b), b[8:]
		if frame.Type == Stream {
			frame.Body, rest = rest, nil
		}
		return frame, rest, frame.Value <= MaxOffset || frame.Type >= Challenge
	}
	if (frame.Type > Close && frame.Type < Extension) || len(b) < 2 {
		return frame, nil, false
	}
	size, b := int(binary.BigEndian.Uint16(b)), b[2:]
	if size > len(b) {
		return frame, nil, false
	}
	frame.Body, rest = b[:size], b[size:]
	if frame.Type == Close {
		if size < 8 || size > 8+MaxReason {
			return frame, nil, false
		}
		frame.Value, frame.Body = binary.BigEndian.Uint64(frame.Body), frame.Body[8:]
	}
	return frame, rest, true
}

// IsStreamAt reports whether frames, of at least StreamLen bytes, is a Stream frame with that offset.
func IsStreamAt(frames []byte, offset uint64) bool {
	return FrameType(frames[0]) == Stream && binary.BigEndian.Uint64(frames[1:]) == offset
}

// AppendValue appends a frame that holds one number, or a Stream frame's header.
func AppendValue(b []byte, frame FrameType, value uint64) []byte {
	return binary.BigEndian.AppendUint64(append(b, byte(frame)), value)
}

// beginSized starts a frame with a length, which endSized fills in.
func beginSized(b []byte, frame FrameType) ([]byte, int) {
	return append(b, byte(frame), 0, 0), len(b) + 3
}

func endSized(b []byte, body int) []byte {
	binary.BigEndian.PutUint16(b[body-2:], uint16(len(b)-body))
	return b
}

// AppendClose appends a Close frame, with the count of stream bytes received
// in order. An empty reason is an orderly close.
func AppendClose(b []byte, received uint64, reason string) []byte {
	b, body := beginSized(b, Close)
	b = binary.BigEndian.AppendUint64(b, received)
	return endSized(append(b, reason[:min(len(reason), MaxReason)]...), body)
}

// AppendMoved appends a Moved frame with the count of moves so far.
func AppendMoved(b []byte, moves uint64) []byte {
	b, body := beginSized(b, Moved)
	return endSized(binary.BigEndian.AppendUint64(b, moves), body)
}

// ParseMoved returns the count in a Moved frame, or zero if it has none.
func ParseMoved(body []byte) uint64 {
	if len(body) < 8 {
		return 0
	}
	return binary.BigEndian.Uint64(body)
}

// AppendReport appends a sender's counters.
func AppendReport(b []byte, counters []int64) []byte {
	b, body := beginSized(b, Report)
	for _, counter := range counters {
		b = binary.AppendUvarint(b, uint64(counter))
	}
	return endSized(b, body)
}

// ParseReport fills counters, and ignores further ones that later versions may add.
func ParseReport(body []byte, counters []int64) bool {
	in := varints{rest: body}
	for i := range counters {
		counters[i] = int64(in.unsigned())
	}
	return !in.failed
}

// varints reads numbers until one is malformed, and zeros from then on.
type varints struct {
	rest   []byte
	failed bool
}

func (v *varints) raw() uint64 {
	value, size := binary.Uvarint(v.rest)
	if size <= 0 {
		v.rest, v.failed = nil, true
		return 0
	}
	v.rest = v.rest[size:]
	return value
}

func (v *varints) unsigned() uint64 {
	value := v.raw()
	if value > MaxOffset {
		v.rest, v.failed = nil, true
		return 0
	}
	return value
}

func (v *varints) signed() int64 {
	zigzag := v.raw()
	return int64(zigzag>>1) ^ -int64(zigzag&1)
}
