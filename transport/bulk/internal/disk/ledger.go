package disk

import (
	"bufio"
	"encoding/binary"
	"io"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
)

const (
	ledgerMagic = "BCDONE\x00\x01" // the last byte is the version
	maxLedger   = 2 << 20          // entries
	// A ledger is written only once it would save a rerun this many bytes of reading. Opening
	// a file counts as ledgerOpen bytes.
	ledgerWorth = 128 << 10
	ledgerOpen  = 512
)

// A Ledger lists the files that an unfinished transfer has stored or found identical, so that
// its rerun need not read them. Each entry is a hash of the stamps of a source and its copy. A
// damaged entry matches nothing, so that file is simply compared again.
type Ledger struct {
	dir     Dir
	name    string
	earlier []uint64
	unsaved []byte
	saves   int64 // bytes of reading that the entries would save
}

// OpenLedger reads the ledger, if any, of the transfer whose first source is first.
func (d Dir) OpenLedger(first string) *Ledger {
	l := &Ledger{dir: d, name: workName(first, "done")}
	if file, err := d.openOwn(l.name, unix.O_RDONLY); err == nil {
		defer file.Close()
		l.earlier = readLedger(file)
	}
	return l
}

func readLedger(file io.ReaderAt) (entries []uint64) {
	in := bufio.NewReader(io.NewSectionReader(file, 0, 8*(1+maxLedger)))
	var word [8]byte
	if _, err := io.ReadFull(in, word[:]); err != nil || string(word[:]) != ledgerMagic {
		return nil
	}
	for {
		if _, err := io.ReadFull(in, word[:]); err != nil {
			slices.Sort(entries)
			return entries
		}
		entries = append(entries, binary.BigEndian.Uint64(word[:]))
	}
}

func ledgerEntry(source uint64, stored *Info) uint64 {
	return digest.Of("", source, stored.Meta().Stamp).Lo
}

// Has reports whether stored is an untouched copy of the source with that stamp.
// It may run alongside the other methods.
func (l *Ledger) Has(source uint64, stored *Info) bool {
	_, found := slices.BinarySearch(l.earlier, ledgerEntry(source, stored))
	return found
}

// Add notes that stored, which is on disk, is a copy of the source with that stamp.
func (l *Ledger) Add(source uint64, stored *Info) {
	if !l.Has(source, stored) {
		l.unsaved = binary.BigEndian.AppendUint64(l.unsaved, ledgerEntry(source, stored))
		l.saves += ledgerOpen + min(stored.Size, ledgerWorth)
	}
}

// Save writes out the additions. It ignores errors, since a lost entry costs only time.
func (l *Ledger) Save() {
	if len(l.unsaved) == 0 || l.saves < ledgerWorth {
		return
	}
	defer func() { l.unsaved = l.unsaved[:0] }()
	file, err := l.dir.openOwn(l.name, unix.O_WRONLY|unix.O_CREAT)
	if err != nil {
		return
	}
	defer file.Close()
	if info, err := file.Stat(); err == nil && info.Size < 8*maxLedger {
		_ = file.write([]byte(ledgerMagic), 0)
		_ = file.write(l.unsaved, max(info.Size&^7, 8))
	}
}

// Remove deletes the ledger, once the transfer is complete.
func (l *Ledger) Remove() { l.dir.remove(l.name) }
