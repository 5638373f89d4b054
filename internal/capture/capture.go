// Package capture streams packets from pcap and pcapng files in constant memory.
// Package input decompresses them. It only reads the stream that it is given.
//
// It does not use gopacket's pcapgo, whose link type is one byte (Linux cooked
// v2 is 276), which allocates whatever length a damaged file claims, and which
// reports some cut-off files as a clean end. The tests read what pcapgo writes.
package capture

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/byteclock/byteclock/internal/units"
)

// Errors that callers tell apart with errors.Is. After ErrCutOff or ErrDamaged,
// the packets already returned are good.
var (
	ErrNotCapture = errors.New("not a pcap or pcapng capture")
	ErrCutOff     = errors.New("the capture is cut off")
	ErrDamaged    = errors.New("the capture is damaged")
)

// Link is a link-layer type from tcpdump.org's LINKTYPE registry.
type Link uint16

// The link types that byteclock decodes.
const (
	LinkNull      Link = 0
	LinkEthernet  Link = 1
	LinkPPP       Link = 9
	LinkPPPSerial Link = 50
	LinkPPPoE     Link = 51
	LinkRaw       Link = 101
	LinkHDLC      Link = 104
	LinkWiFi      Link = 105
	LinkLoop      Link = 108
	LinkCooked    Link = 113
	LinkRadiotap  Link = 127
	LinkPPI       Link = 192
	LinkIPv4      Link = 228
	LinkIPv6      Link = 229
	LinkNFLog     Link = 239
	LinkCooked2   Link = 276

	// These are raw IP from tools that write their system's own DLT number.
	LinkRawLinux Link = 12
	LinkRawBSD   Link = 14
)

// Packet is one captured frame.
type Packet struct {
	// Data is what was captured. It is valid until the next call of Next.
	Data []byte
	// Length is the frame's size before the snap length cut it: at least len(Data).
	Length int
	// Time counts from the Unix epoch.
	Time units.Time
	// Untimed marks a pcapng simple packet block, which bears no time. Time is
	// then that of the packet before.
	Untimed bool
	Link    Link
	// Interface counts from zero in each pcapng section.
	Interface int
}

// bufferSize bounds a record. libpcap's largest snap length is 256 KiB, and
// Linux's largest offloaded segment twice that.
const bufferSize = 1 << 20

// Reader reads one capture. It never seeks, so the source may be a pipe.
type Reader struct {
	in    *bufio.Reader
	order binary.ByteOrder
	// links holds the interfaces of this pcapng section, or a pcap file's only one.
	links []link
	ng    bool
	// recordLen is the size of a pcap record's header.
	recordLen int
	packet    Packet
	err       error
}

// Detect reports whether a file that begins with head is a capture. It needs
// four bytes.
func Detect(head []byte) bool {
	if len(head) < 4 {
		return false
	}
	order, _ := pcapFormat(head)
	return order != nil || binary.BigEndian.Uint32(head) == blockSection
}

// NewReader recognises the format and reads the file's header.
func NewReader(source io.Reader) (*Reader, error) {
	r := &Reader{in: bufio.NewReaderSize(source, bufferSize)}
	head, err := r.in.Peek(4)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return nil, readError(err)
	case !Detect(head):
		return nil, ErrNotCapture
	case binary.BigEndian.Uint32(head) == blockSection:
		r.ng, r.order = true, binary.BigEndian
		_, err = r.readBlock()
	default:
		err = r.readPcapHeader()
	}
	if err != nil {
		return nil, err
	}
	return r, nil
}

// Next returns the next packet, or io.EOF after the last. An error repeats on
// every later call.
func (r *Reader) Next() (Packet, error) {
	for r.err == nil {
		if _, err := r.in.Peek(1); err != nil {
			if r.err = io.EOF; !errors.Is(err, io.EOF) {
				r.err = readError(err)
			}
			break
		}
		var found bool
		if r.ng {
			found, r.err = r.readBlock()
		} else {
			found, r.err = r.readPcapRecord()
		}
		if found && r.err == nil {
			r.packet.Length = max(r.packet.Length, len(r.packet.Data))
			return r.packet, nil
		}
	}
	return Packet{}, r.err
}

func (r *Reader) peek(n int) ([]byte, error) {
	data, err := r.in.Peek(n)
	return data, readError(err)
}

// take consumes n bytes and returns them in place, valid until the next read.
func (r *Reader) take(n int) ([]byte, error) {
	data, err := r.peek(n)
	if err != nil {
		return nil, err
	}
	return data, r.skip(n)
}

func (r *Reader) skip(n int) error {
	_, err := r.in.Discard(n)
	return readError(err)
}

// readError classifies an error met in the middle of a record.
func readError(err error) error {
	if err != nil && (errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)) {
		return ErrCutOff
	}
	return err
}

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}
