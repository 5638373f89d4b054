package disk

import (
	"bytes"
	"cmp"
	"os"
	"slices"
	"testing"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
)

func TestPartialFileIsReadOnlyWhenInDoubt(t *testing.T) {
	data := bytes.Repeat([]byte("x"), 3*digest.Page)
	var checkpoints []Checkpoint
	var sum digest.Sum
	for offset := int64(0); offset < int64(len(data)); offset += digest.Page {
		sum.Add(offset, data[:digest.Page])
		checkpoints = append(checkpoints, Checkpoint{Offset: offset + digest.Page, Sum: sum})
	}
	// The last page is wrong, as after a power cut, so reading gives itself away.
	data[len(data)-1] = 0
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
		name     string
		sameBoot bool
		changed  int64
		want     int
	}{{"a kill", true, info.Ctim.Nano(), 3}, {"a reboot", false, info.Ctim.Nano(), 2}, {"a touch", true, info.Ctim.Nano() - 1, 2}} {
		checkpoints[2].changed = c.changed
		if got := len(part.sound(t.Context(), checkpoints, c.sameBoot)); got != c.want {
			t.Errorf("after %s, %d checkpoints stand; want %d", c.name, got, c.want)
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
	f.Add(slices.Concat(header{1, 2, 3}.encode(), Checkpoint{Offset: 4096}.encode(), Checkpoint{Offset: 8192}.encode()))
	f.Add(slices.Concat(header{}.encode(), Checkpoint{Offset: -1}.encode()))
	f.Add([]byte(ledgerMagic + "12345678abcdefghxyz"))
	f.Fuzz(func(t *testing.T, stored []byte) {
		if entries := readLedger(bytes.NewReader(stored)); !slices.IsSorted(entries) || 8*len(entries) > len(stored) {
			t.Errorf("ledger: %v", entries)
		}
		h, err := readHeader(bytes.NewReader(stored))
		if err != nil {
			return
		}
		again, checkpoints := h.encode(), readCheckpoints(bytes.NewReader(stored))
		for _, checkpoint := range checkpoints {
			again = append(again, checkpoint.encode()...)
		}
		ordered := slices.IsSortedFunc(append([]Checkpoint{{}}, checkpoints...), func(a, b Checkpoint) int { return cmp.Compare(a.Offset, b.Offset) })
		if !ordered || !bytes.HasPrefix(stored, again) {
			t.Errorf("read %+v %+v", h, checkpoints)
		}
	})
}
