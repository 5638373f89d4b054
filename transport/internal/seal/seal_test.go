package seal

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/byteclock/byteclock/transport/internal/wire"
)

func TestKeysRotateAndNeighbouringEpochsStillOpen(t *testing.T) {
	const epoch = 1 << epochBits
	sealer, opener := NewSealer(Secret{1}), NewOpener(Secret{1})
	sealed := map[uint64][]byte{}
	for _, number := range []uint64{0, 1, epoch - 1, epoch, 2 * epoch, 4 * epoch} {
		packet := make([]byte, wire.Overhead+5)
		copy(packet[wire.HeaderLen:], "plain")
		if sealer.Seal(packet, number); bytes.Contains(packet, []byte("plain")) {
			t.Fatal("not encrypted")
		}
		sealed[number] = packet
	}
	for _, step := range []struct {
		number uint64
		opens  bool
	}{{2 * epoch, false}, {0, true}, {epoch, true}, {epoch - 1, true}, {2 * epoch, true}, {1, false}, {4 * epoch, false}} {
		packet := bytes.Clone(sealed[step.number])
		if opener.Open(packet, step.number) != step.opens || bytes.Contains(packet, []byte("plain")) != step.opens {
			t.Errorf("packet %d: want opens = %v", step.number, step.opens)
		}
	}
	firstKey := NewOpener(Secret{1})
	firstKey.next = firstKey.current
	if firstKey.Open(sealed[epoch], epoch) {
		t.Error("the second epoch uses the first key")
	}
}

func TestReplayWindowAgreesWithASet(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var window Replay
	seen, top := map[uint64]bool{}, uint64(100_000)
	for range 50_000 {
		number := top - random.Uint64N(1<<random.IntN(17)) + random.Uint64N(1<<random.IntN(18))*uint64(random.IntN(50)/49)
		fresh := window.Fresh(number)
		if (fresh && seen[number]) || (!fresh && !seen[number] && number+65_000 > top) {
			t.Fatalf("Fresh(%d) = %v below %d", number, fresh, top)
		}
		if fresh {
			window.Record(number)
			seen[number], top = true, max(top, number)
		}
	}
}
