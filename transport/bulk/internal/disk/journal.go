package disk

import (
	"bufio"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"time"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A journal records how much of a partial file has been written. It is a series of records,
// each four 64-bit numbers and their CRC: a header, the last checkpoint that a flush has
// confirmed, and then checkpoints in rising order. Version 1 lacks the second record. A slot
// is a record's index.
//
// The journal itself is never flushed: all that it says can be checked against the partial
// file.
const (
	journalMagic   = "BCJOURN" // the version byte follows
	journalVersion = 2
	recordSize     = 36
	flushedSlot    = 1
	firstSlot      = 2
	maxCheckpoints = 1 << 20
)

var errDamaged = errors.New("damaged journal")

// An Owner identifies a transfer by when it began, in Unix nanoseconds.
type Owner int64

// NewOwner returns the identity of a transfer that begins now.
func NewOwner() Owner { return Owner(time.Now().UnixNano()) }

// yieldsTo reports whether other began later. An owner in the future is ignored: it means that
// the clock was set back, and would otherwise block the file.
func (o Owner) yieldsTo(other Owner) bool { return o < other && other <= NewOwner() }

type header struct {
	version byte
	owner   Owner
	boot    uint64
	stamp   uint64 // of the source
}

// A checkpoint says that the bytes before a mark have been written.
type checkpoint struct {
	wire.Mark
	// changed is the latest change time, in Unix nanoseconds, that our own writes explain. A
	// later one means that something else has touched the partial file.
	changed int64
}

type journal struct {
	header
	flushed     checkpoint
	checkpoints []checkpoint
}

type record [4]uint64

func (r record) encode() []byte {
	encoded := make([]byte, 0, recordSize)
	for _, number := range r {
		encoded = binary.BigEndian.AppendUint64(encoded, number)
	}
	return binary.BigEndian.AppendUint32(encoded, crc32.ChecksumIEEE(encoded))
}

// dataLost reports whether a read failed because the data is gone for good. After any other
// error, a later read may succeed.
func dataLost(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, unix.EIO)
}

func readRecord(in io.Reader) (r record, err error) {
	var encoded [recordSize]byte
	if _, err := io.ReadFull(in, encoded[:]); dataLost(err) {
		return r, errDamaged
	} else if err != nil {
		return r, err
	}
	if crc32.ChecksumIEEE(encoded[:32]) != binary.BigEndian.Uint32(encoded[32:]) {
		return r, errDamaged
	}
	for i := range r {
		r[i] = binary.BigEndian.Uint64(encoded[8*i:])
	}
	return r, nil
}

func magicOf(version byte) uint64 {
	return binary.BigEndian.Uint64(append([]byte(journalMagic), version))
}

func (h header) encode() []byte {
	return record{magicOf(h.version), uint64(h.owner), h.boot, h.stamp}.encode()
}

func (c checkpoint) encode() []byte {
	return record{uint64(c.Offset), c.Sum.Hi, c.Sum.Lo, uint64(c.changed)}.encode()
}

func (j journal) encode() []byte {
	encoded := j.header.encode()
	if j.version > 1 {
		encoded = append(encoded, j.flushed.encode()...)
	}
	for _, c := range j.checkpoints {
		encoded = append(encoded, c.encode()...)
	}
	return encoded
}

func readHeader(file io.ReaderAt) (header, error) {
	r, err := readRecord(io.NewSectionReader(file, 0, recordSize))
	if err != nil {
		return header{}, err
	}
	version := byte(r[0])
	if r[0] != magicOf(version) || version < 1 || version > journalVersion {
		return header{}, errDamaged
	}
	return header{version: version, owner: Owner(r[1]), boot: r[2], stamp: r[3]}, nil
}

func readCheckpoint(in io.Reader, earliest int64) (checkpoint, error) {
	r, err := readRecord(in)
	if err == nil && int64(r[0]) < earliest {
		err = errDamaged
	}
	return checkpoint{wire.Mark{Offset: int64(r[0]), Sum: digest.Sum{Hi: r[1], Lo: r[2]}}, int64(r[3])}, err
}

// readJournal returns the checkpoints before the first damaged one.
func readJournal(file io.ReaderAt) (j journal, err error) {
	if j.header, err = readHeader(file); err != nil {
		return j, err
	}
	in := bufio.NewReader(io.NewSectionReader(file, recordSize, recordSize*maxCheckpoints))
	if j.version > 1 {
		if j.flushed, err = readCheckpoint(in, 0); err != nil {
			return j, err
		}
	}
	for previous := int64(0); ; {
		next, err := readCheckpoint(in, previous)
		if errors.Is(err, errDamaged) {
			return j, nil
		} else if err != nil {
			return j, err
		}
		j.checkpoints, previous = append(j.checkpoints, next), next.Offset
	}
}
