package seal

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/byteclock/byteclock/internal/gcm"
	"github.com/byteclock/byteclock/transport/internal/wire"
)

func opens(o *Opener, packet []byte, number uint64) bool {
	batch := []gcm.Message{{Packet: packet, Number: number}}
	o.Open(batch)
	return batch[0].Opened
}

func TestABatchMayCrossIntoTheNextEpoch(t *testing.T) {
	var batch []gcm.Message
	for number := uint64(1<<epochBits - 3); len(batch) < 6; number++ {
		batch = append(batch, gcm.Message{Packet: make([]byte, 100), Number: number})
	}
	NewSealer(Secret{1}).Seal(batch)
	single := NewOpener(Secret{1})
	for _, m := range batch {
		if !opens(single, bytes.Clone(m.Packet), m.Number) {
			t.Errorf("packet %d does not open alone", m.Number)
		}
	}
	batch[1].Packet = nil
	NewOpener(Secret{1}).Open(batch)
	for i, m := range batch {
		if m.Opened != (i != 1) {
			t.Errorf("packet %d: opened = %v", m.Number, m.Opened)
		}
	}
}

func TestKeysRotateAndNeighbouringEpochsStillOpen(t *testing.T) {
	const epoch = 1 << epochBits
	sealer, opener := NewSealer(Secret{1}), NewOpener(Secret{1})
	sealed := map[uint64][]byte{}
	for _, number := range []uint64{0, 1, epoch - 1, epoch, 2 * epoch, 4 * epoch} {
		packet := make([]byte, wire.Overhead+5)
		copy(packet[wire.HeaderLen:], "plain")
		if sealer.Seal([]gcm.Message{{Packet: packet, Number: number}}); bytes.Contains(packet, []byte("plain")) {
			t.Fatal("not encrypted")
		}
		sealed[number] = packet
	}
	for _, step := range []struct {
		number uint64
		opens  bool
	}{{2 * epoch, false}, {0, true}, {epoch, true}, {epoch - 1, true}, {2 * epoch, true}, {1, false}, {4 * epoch, false}} {
		packet := bytes.Clone(sealed[step.number])
		if opens(opener, packet, step.number) != step.opens || bytes.Contains(packet, []byte("plain")) != step.opens {
			t.Errorf("packet %d: want opens = %v", step.number, step.opens)
		}
	}
	firstKey := NewOpener(Secret{1})
	firstKey.next = firstKey.current
	if opens(firstKey, sealed[epoch], epoch) {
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
