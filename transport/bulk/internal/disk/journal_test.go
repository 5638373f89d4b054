package disk

import (
	"bytes"
	"cmp"
	"errors"
	"os"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

func TestPartialFileIsReadWhereInDoubt(t *testing.T) {
	data := bytes.Repeat([]byte("x"), 3*digest.Page)
	var checkpoints []checkpoint
	var reached wire.Mark
	for reached.Offset < int64(len(data)) {
		reached.Sum.Add(reached.Offset, data[:digest.Page])
		reached.Offset += digest.Page
		checkpoints = append(checkpoints, checkpoint{Mark: reached})
	}
	// The second page is wrong, so reading it gives itself away.
	data[digest.Page] = 0
	path := t.TempDir() + "/part"
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	part, err := Adopt(os.Open(path))
	if err != nil {
		t.Fatal(err)
	}
	defer part.Close()
	info, _ := part.Stat()
	for _, c := range []struct {
		name          string
		boot          uint64
		changed       int64
		flushed, want int
	}{
		{"a kill", bootID(), info.Ctim.Nano(), 1, 3},
		{"a kill before the flush", bootID(), info.Ctim.Nano(), 0, 1},
		{"a reboot", bootID() + 1, info.Ctim.Nano(), 2, 1},
		{"a touch", bootID(), info.Ctim.Nano() - 1, 2, 1},
	} {
		checkpoints[2].changed = c.changed
		if got, err := part.verified(t.Context(), journal{header{boot: c.boot}, checkpoints[c.flushed], checkpoints}); err != nil || len(got) != c.want {
			t.Errorf("after %s, %d checkpoints stand; want %d (%v)", c.name, len(got), c.want, err)
		}
	}
	// A file system that does not say what it is counts as FUSE, whose flushes prove nothing.
	Seam.Store(new(Interceptor(func(call Call) (func(), error) {
		return nil, map[string]error{"statfs": unix.ENOSYS}[call.Op]
	})))
	defer Seam.Store(nil)
	checkpoints[2].changed = info.Ctim.Nano()
	if got, err := part.verified(t.Context(), journal{header{boot: bootID()}, checkpoints[1], checkpoints}); err != nil || len(got) != 1 {
		t.Errorf("on FUSE, %d checkpoints stand (%v)", len(got), err)
	}
}

// The first release wrote this ledger, for two files with these numbers.
func TestReadsTheFirstReleasesLedger(t *testing.T) {
	stored, err := os.ReadFile("../../testdata/v1/tree.done")
	folder := t.TempDir()
	if err := errors.Join(err, os.WriteFile(folder+"/.byteclock-14bf70551d4d65510a9bc1e0955913b0.done", stored, 0o600)); err != nil {
		t.Fatal(err)
	}
	dir, err := Adopt(os.Open(folder))
	if err != nil {
		t.Fatal(err)
	}
	defer dir.Close()
	ledger, then := Dir(dir).OpenLedger("tree"), unix.Timespec{Sec: 1797745604, Nsec: 607551433}
	for stamp, inode := range map[uint64]uint64{'a': 9998530, 'b': 9998531} {
		copied := &Info{unix.Stat_t{Mode: unix.S_IFREG, Ino: inode, Size: 20000, Mtim: then, Ctim: then}}
		if !ledger.Has(stamp, copied) || ledger.Has(stamp+2, copied) {
			t.Errorf("wrong answer about %c", stamp)
		}
	}
}

func TestTimesAreComparedAsFinelyAsTheyAreKept(t *testing.T) {
	for nanos, want := range map[int64]int{123456789: 0, 123456700: 0, 120000000: 0, 0: 0, 123456788: -1, 110000000: -1, 130000000: 1} {
		stored := Info{unix.Stat_t{Mtim: unix.Timespec{Sec: 5, Nsec: nanos}}}
		if got := stored.CompareTime(wire.Meta{Seconds: 5, Nanos: 123456789}); got != want {
			t.Errorf("%d: got %d, want %d", nanos, got, want)
		}
	}
}

func TestOnlyANewerOwnerWins(t *testing.T) {
	now := NewOwner()
	if old := now - 1000; !old.yieldsTo(now) || now.yieldsTo(old) || now.yieldsTo(now) || now.yieldsTo(now+1e15) {
		t.Error("wrong order")
	}
}

func FuzzJournal(f *testing.F) {
	at := func(offset int64) checkpoint { return checkpoint{Mark: wire.Mark{Offset: offset}} }
	f.Add(journal{header{2, 1, 2, 3}, at(4096), []checkpoint{at(4096), at(8192)}}.encode())
	f.Add(journal{header{version: 1}, at(0), []checkpoint{at(-1)}}.encode())
	f.Add([]byte(ledgerMagic + "12345678abcdefghxyz"))
	f.Fuzz(func(t *testing.T, stored []byte) {
		if entries := readLedger(bytes.NewReader(stored)); !slices.IsSorted(entries) || 8*len(entries) > len(stored) {
			t.Errorf("ledger: %v", entries)
		}
		j, err := readJournal(bytes.NewReader(stored))
		if err != nil {
			return
		}
		ordered := slices.IsSortedFunc(append([]checkpoint{{}}, j.checkpoints...), func(a, b checkpoint) int { return cmp.Compare(a.Offset, b.Offset) })
		if !ordered || j.flushed.Offset < 0 || !bytes.HasPrefix(stored, j.encode()) {
			t.Errorf("read %+v", j)
		}
	})
}
