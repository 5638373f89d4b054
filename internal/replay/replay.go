// Package replay turns a capture into frames that a port can send: it gives
// them Ethernet headers and a steady clock, does the work that offloads had
// left to the NIC, and rewrites addresses. It reads the stream that it is
// given, and sends nothing.
package replay

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"
	"unsafe"

	"github.com/byteclock/byteclock/internal/capture"
	"github.com/byteclock/byteclock/internal/dissect"
	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// maxMemory bounds a capture, which is held in memory so that the disk
	// cannot disturb its timing. It bounds the frames made from it too.
	maxMemory = 2 * units.GiB
	// maxLength is twice Linux's largest offloaded segment.
	maxLength = 1 << 20
)

var errTooLarge = fmt.Errorf("it needs more than %v of memory; replay a part of it", maxMemory)

// Options say what to keep of a capture.
type Options struct {
	// Contents keeps the frames themselves, and not only their sizes and times.
	Contents bool
	Rewrite  Rules
}

// Recording is a capture in memory. It does not change once it is read.
type Recording struct {
	packets []packet
	// frames holds what was captured of each packet, if contents are kept.
	frames [][]byte
	// Notes says what was left out or mended; Steps, what was done about the clock.
	Notes []string
	Steps string
}

// packet describes a captured frame. Lengths leave out the FCS.
type packet struct {
	// wait is the time since the packet before.
	wait   time.Duration
	length int32
	// end is where its IP packet stops, and any padding or trailer begins.
	end int32
	// headers is the size of all that precedes a TCP payload, or zero if it is not
	// TCP, and mss the payload that the connection's handshake allows, if known.
	headers, mss uint16
	// tags is the size of the VLAN tags and MPLS labels, which the MTU leaves out.
	tags uint8
	// dot1q means that the first tag is the only kind that Linux allows for.
	dot1q bool
}

// reader is a Recording being read.
type reader struct {
	Recording
	options    Options
	frame      dissect.Frame
	clock      clock
	handshakes handshakes
	memory     units.Bytes

	count, foreign, giant, finished, rewritten int
	foreignKind                                dissect.Content
}

// Read reads a capture to its end, or as far as it is sound.
func Read(source io.Reader, options Options) (*Recording, error) {
	packets, err := capture.NewReader(source)
	r := &reader{options: options, handshakes: handshakes{}}
	for err == nil {
		var p capture.Packet
		if p, err = packets.Next(); err == nil {
			err = r.add(&p)
		}
	}
	broken := errors.Is(err, capture.ErrCutOff) || errors.Is(err, capture.ErrDamaged)
	switch {
	case !errors.Is(err, io.EOF) && (!broken || r.count == 0):
		return nil, err
	case r.count == 0:
		return nil, errors.New("it holds no packets")
	case len(r.packets) == 0 && r.foreign > 0:
		return nil, fmt.Errorf("none of its packets can go on Ethernet (%v)", r.foreignKind)
	}
	r.Steps = r.clock.note()
	notes := notes{}
	notes.add(broken, "%v; it is replayed up to packet %d", err, r.count)
	notes.add(r.foreign > 0, "left out %s that Ethernet cannot carry, such as %v", counted(r.foreign, "packet"), r.foreignKind)
	notes.add(r.giant > 0, "left out %s of over %v", counted(r.giant, "packet"), units.Bytes(maxLength))
	notes.add(r.finished > 0, "finished the checksums of %s, which the sender had left to its NIC", counted(r.finished, "packet"))
	notes.add(len(options.Rewrite) > 0, "rewrote addresses in %d of %s", r.rewritten, counted(len(r.packets), "packet"))
	r.Notes = notes
	recording := r.Recording
	return &recording, nil
}

func (r *reader) add(captured *capture.Packet) error {
	r.count++
	data, length, ok := r.asEthernet(captured)
	if !ok {
		r.foreign, r.foreignKind = r.foreign+1, r.frame.Content
		return nil
	}
	if length > maxLength {
		r.giant++
		return nil
	}
	f := &r.frame
	if r.options.Contents {
		data = slices.Clone(data)
	}
	if f.Decode(capture.LinkEthernet, data, length); hasJumboOption(f) {
		f.Decode(capture.LinkEthernet, withoutJumboOption(f), length-jumboOptionLen)
	}
	p := describe(f)
	p.wait, p.mss = r.clock.wait(captured), r.handshakes.follow(f)
	r.packets = append(r.packets, p)
	if r.options.Contents {
		if finishChecksums(f) {
			r.finished++
		}
		if r.options.Rewrite.apply(f) {
			r.rewritten++
		}
		r.frames = append(r.frames, f.Data)
		r.memory += units.Bytes(len(f.Data)) + units.Bytes(unsafe.Sizeof(f.Data))
	}
	if r.memory += units.Bytes(unsafe.Sizeof(p)); r.memory > maxMemory {
		return errTooLarge
	}
	return nil
}

// asEthernet returns what was captured of a frame, and its true length. Other
// link layers get an Ethernet header with no addresses.
func (r *reader) asEthernet(captured *capture.Packet) (data []byte, length int, ok bool) {
	if captured.Link == capture.LinkEthernet {
		return captured.Data, captured.Length, true
	}
	r.frame.Decode(captured.Link, captured.Data, captured.Length)
	etherType, at, ok := r.frame.Carried()
	if !ok {
		return nil, 0, false
	}
	data = binary.BigEndian.AppendUint16(make([]byte, ether.HeaderLen-2), etherType)
	return append(data, captured.Data[at:]...), captured.Length - at + ether.HeaderLen, true
}

func describe(f *dissect.Frame) packet {
	p := packet{length: int32(f.Length), end: int32(f.Length)}
	p.dot1q = len(f.Data) >= ether.HeaderLen && be16(f.Data[ether.HeaderLen-2:]) == ether.TypeVLAN
	for _, h := range f.Headers() {
		if h.Kind == dissect.IPv4 || h.Kind == dissect.IPv6 {
			break
		}
		if h.Kind == dissect.VLAN || h.Kind == dissect.MPLS {
			p.tags += ether.TagLen
		}
	}
	if outer, ok := outermost(f); ok {
		p.end = int32(min(outer.End, f.Length))
	}
	if f.Content == dissect.TCP && f.End >= int(p.end) && tcpEnd(f) < min(int(p.end), 1<<16) {
		p.headers = uint16(tcpEnd(f))
	}
	return p
}

// tcpEnd returns where a TCP segment's payload begins.
func tcpEnd(f *dissect.Frame) int { return f.Transport + int(f.Data[f.Transport+12]>>4)*4 }

type notes []string

func (n *notes) add(needed bool, format string, args ...any) {
	if needed {
		*n = append(*n, fmt.Sprintf(format, args...))
	}
}

func counted(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

func be16(b []byte) uint16  { return binary.BigEndian.Uint16(b) }
func put16(b []byte, n int) { binary.BigEndian.PutUint16(b, uint16(n)) }
