package replay

import (
	"fmt"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/capture"
	"github.com/byteclock/byteclock/internal/dissect"
	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/units"
)

// commonMTU is Ethernet's own. No frame within it is taken for an offloaded one.
const commonMTU = 1500

// Port says which frames a port can send.
type Port struct {
	MTU int
	// TagRoom is how many bytes of tags and labels it allows beyond the MTU, and
	// Dot1QOnly that the first must be an 802.1Q tag.
	TagRoom   int
	Dot1QOnly bool
}

// Frame is one frame to send.
type Frame struct {
	// Wait is the time since the frame before.
	Wait time.Duration
	// Length leaves out the FCS.
	Length int
	// Data is the frame's start, if contents were kept. The rest is zeros.
	Data []byte
}

// fitter cuts packets to a port's size.
type fitter struct {
	port     Port
	contents bool
	emit     func(Frame)
	frame    dissect.Frame
	scratch  []byte
	// wait is owed to the next frame.
	wait   time.Duration
	frames int
	memory units.Bytes

	split, fragmented, dropped, untagged, pieces int
	// neededMTU would let the full-size frames with tags pass whole.
	neededMTU int
}

// Fit passes each frame to emit, in order, and says what it changed. If only
// sizes were kept, a frame is shortened by its tags where that makes it fit.
func (r *Recording) Fit(port Port, emit func(Frame)) ([]string, error) {
	t := fitter{port: port, contents: r.frames != nil, emit: emit}
	for i, p := range r.packets {
		var data []byte
		if t.contents {
			data = r.frames[i]
		}
		if t.fit(p, data); t.memory > maxMemory {
			return nil, errTooLarge
		}
	}
	if t.frames == 0 {
		return nil, fmt.Errorf("none of its frames fits an MTU of %d, or can be cut to fit", port.MTU)
	}
	var n notes
	n.add(t.split > 0, "split %s into %d frames, as a NIC does with offloads on", counted(t.split, "large TCP segment"), t.pieces)
	n.add(t.fragmented > 0, "cut %s into IP fragments, to fit the MTU of %d", counted(t.fragmented, "packet"), port.MTU)
	n.add(t.dropped > 0, "left out %s above the MTU of %d that cannot be cut", counted(t.dropped, "frame"), port.MTU)
	n.add(t.untagged > 0, "shortened %s by the size of the tags or labels, to fit the MTU of %d", counted(t.untagged, "frame"), port.MTU)
	n.add(t.neededMTU > 0, "the port has no room for the tags or labels of full-size frames; with an MTU of %d they are sent whole", t.neededMTU)
	return n, nil
}

// limit returns the longest frame that can be sent with a packet's tags.
func (t *fitter) limit(p packet) int {
	plain := t.port.MTU + ether.HeaderLen
	switch {
	case !t.contents:
		return plain + int(p.tags)
	case t.port.Dot1QOnly && !p.dot1q:
		return plain
	}
	return plain + min(int(p.tags), t.port.TagRoom)
}

func (t *fitter) fit(p packet, data []byte) {
	t.wait += p.wait
	limit, length := t.limit(p), int(p.length)
	if length > limit {
		length = int(p.end) // without a captured FCS, or a switch's trailer
	}
	size := limit - int(p.headers)
	if p.mss > 0 && length > commonMTU+ether.HeaderLen+int(p.tags) {
		size = min(size, int(p.mss))
	}
	if length > limit && length-int(p.tags) <= t.port.MTU+ether.HeaderLen {
		t.neededMTU = max(t.neededMTU, length-limit+t.port.MTU)
	}
	switch {
	case p.headers > 0 && size > 0 && int(p.end)-int(p.headers) > size:
		before := t.frames
		t.segment(p, data, size)
		t.split, t.pieces = t.split+1, t.pieces+t.frames-before
	case length <= limit:
		t.send(p, length, data[:min(len(data), length)])
	case t.fragment(p, data, limit):
		t.fragmented++
	default:
		t.dropped++
	}
}

func (t *fitter) send(p packet, length int, data []byte) {
	if !t.contents && length > t.port.MTU+ether.HeaderLen {
		length -= int(p.tags)
		t.untagged++
	}
	const bookkeeping = 40
	t.emit(Frame{t.wait, length, data})
	t.wait, t.frames, t.memory = 0, t.frames+1, t.memory+bookkeeping+units.Bytes(len(data))
}

// piece builds a frame from headers and the bytes from start to end of a
// packet. It also returns how much of it is not known to be zeros.
func (t *fitter) piece(headers, data []byte, start, end int) (frame []byte, kept int) {
	t.scratch = append(append(t.scratch[:0], headers...), data[min(start, len(data)):min(end, len(data))]...)
	kept = len(t.scratch)
	t.scratch = padded(t.scratch, len(headers)+end-start)
	return t.scratch, kept
}

// segment splits a TCP packet into frames with size bytes of payload.
func (t *fitter) segment(p packet, data []byte, size int) {
	var headers []byte
	if t.contents {
		t.frame.Decode(capture.LinkEthernet, data, int(p.length))
		headers = padded(slices.Clone(data[:min(len(data), int(p.headers))]), int(p.headers))
	}
	for i, start := 0, int(p.headers); start < int(p.end); i, start = i+1, start+size {
		end := min(start+size, int(p.end))
		var kept []byte
		if t.contents {
			frame, n := t.piece(headers, data, start, end)
			finishSegment(&t.frame, frame, i, start-int(p.headers), end == int(p.end))
			kept = slices.Clone(frame[:n])
		}
		t.send(p, int(p.headers)+end-start, kept)
	}
}

// padded appends zeros up to a length.
func padded(data []byte, length int) []byte {
	return append(data, make([]byte, length-len(data))...)
}
