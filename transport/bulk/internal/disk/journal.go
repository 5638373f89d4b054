package disk

import (
	"bufio"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
)

// A journal is a header and then checkpoints, each a record of four 64-bit
// numbers and their CRC. It is never flushed: it claims nothing that cannot be
// checked against the partial file, and after a reboot it is checked.
const (
	journalMagic   = "BCJOURN\x01" // the last byte is the version
	recordSize     = 36
	maxCheckpoints = 1 << 20
)

var errDamaged = errors.New("damaged journal")

// An Owner identifies a transfer by when it began, in Unix nanoseconds.
type Owner int64

// NewOwner returns the identity of a transfer that begins now.
func NewOwner() Owner { return Owner(time.Now().UnixNano()) }

// yieldsTo reports whether other began later. One from the future is the trace
// of a clock that was set back, and would otherwise block the file for ever.
func (o Owner) yieldsTo(other Owner) bool { return o < other && other <= NewOwner() }

type header struct {
	owner Owner
	boot  uint64
	stamp uint64 // of the source
}

// A Checkpoint says that the bytes before Offset have arrived, and match Sum.
type Checkpoint struct {
	Offset int64
	Sum    digest.Sum
	// A partial file whose change time is later was touched by someone else.
	changed int64
}

type record [4]uint64

func (r record) encode() []byte {
	encoded := make([]byte, 0, recordSize)
	for _, number := range r {
		encoded = binary.BigEndian.AppendUint64(encoded, number)
	}
	return binary.BigEndian.AppendUint32(encoded, crc32.ChecksumIEEE(encoded))
}

func readRecord(in io.Reader) (r record, ok bool) {
	var encoded [recordSize]byte
	if _, err := io.ReadFull(in, encoded[:]); err != nil {
		return r, false
	}
	for i := range r {
		r[i] = binary.BigEndian.Uint64(encoded[8*i:])
	}
	return r, crc32.ChecksumIEEE(encoded[:32]) == binary.BigEndian.Uint32(encoded[32:])
}

func (h header) encode() []byte {
	return record{binary.BigEndian.Uint64([]byte(journalMagic)), uint64(h.owner), h.boot, h.stamp}.encode()
}

func (c Checkpoint) encode() []byte {
	return record{uint64(c.Offset), c.Sum.Hi, c.Sum.Lo, uint64(c.changed)}.encode()
}

func readHeader(journal io.ReaderAt) (header, error) {
	r, ok := readRecord(io.NewSectionReader(journal, 0, recordSize))
	if !ok || r[0] != binary.BigEndian.Uint64([]byte(journalMagic)) {
		return header{}, errDamaged
	}
	return header{owner: Owner(r[1]), boot: r[2], stamp: r[3]}, nil
}

// readCheckpoints returns the checkpoints before the first damaged one.
func readCheckpoints(journal io.ReaderAt) (checkpoints []Checkpoint) {
	in := bufio.NewReader(io.NewSectionReader(journal, recordSize, recordSize*maxCheckpoints))
	for previous := int64(0); ; {
		r, ok := readRecord(in)
		next := Checkpoint{Offset: int64(r[0]), Sum: digest.Sum{Hi: r[1], Lo: r[2]}, changed: int64(r[3])}
		if !ok || next.Offset < previous {
			return checkpoints
		}
		checkpoints, previous = append(checkpoints, next), next.Offset
	}
}
