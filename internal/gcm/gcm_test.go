package gcm

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"math/rand/v2"
	"testing"
)

func TestBatchesAgreeWithTheStandardLibrary(t *testing.T) {
	checkBatches(t, (*Key).Seal, (*Key).Open)
}

// checkBatches seals and opens packets of many sizes, in place and elsewhere, and forges every fifth.
func checkBatches(t *testing.T, seal, open func(*Key, []Message)) {
	source := rand.NewChaCha8([32]byte{1})
	random, secret := rand.New(source), [32]byte{7, 31: 9}
	block, _ := aes.NewCipher(secret[:])
	standard, _ := cipher.NewGCM(block)
	key := NewKey(secret)
	for _, count := range []int{1, 2, 64, 150} {
		batch, plains, sealed := make([]Message, count), make([][]byte, count), make([][]byte, count)
		elsewhere := func(i int, content []byte) {
			if batch[i].Plain = nil; random.IntN(2) == 0 {
				batch[i].Plain = append([]byte("borrowed!"), content[Lead:]...)
			}
		}
		for i := range batch {
			packet := make([]byte, HeaderLen+Lead+random.IntN(1<<random.IntN(14))+TagLen)
			_, _ = source.Read(packet)
			m := &batch[i]
			m.Packet, m.Number = packet, random.Uint64()>>8
			plains[i] = bytes.Clone(m.text())
			nonce := binary.BigEndian.AppendUint64(make([]byte, 4), m.Number)
			sealed[i] = standard.Seal(bytes.Clone(packet[:HeaderLen]), nonce, plains[i], packet[:HeaderLen])
			if elsewhere(i, plains[i]); m.Plain != nil {
				clear(m.text()[Lead:])
			}
		}
		seal(key, batch)
		for i, m := range batch {
			if !bytes.Equal(m.Packet, sealed[i]) || m.Plain != nil && string(m.Plain[:Lead]) != "borrowed!" {
				t.Fatalf("packet %d of %d was sealed wrong", i, count)
			}
			if elsewhere(i, make([]byte, len(plains[i]))); i%5 == 1 {
				m.Packet[[]int{0, HeaderLen, len(m.Packet) - TagLen, len(m.Packet) - 1}[i/5%4]] ^= 1
			}
		}
		open(key, batch)
		for i, m := range batch {
			got := m.text()
			if m.Plain != nil {
				if got = append(got[:Lead:Lead], m.Plain[Lead:]...); string(m.Plain[:Lead]) != "borrowed!" {
					t.Fatalf("packet %d of %d kept what it borrowed", i, count)
				}
			}
			if m.Opened != (i%5 != 1) || m.Opened && !bytes.Equal(got, plains[i]) {
				t.Fatalf("packet %d of %d: opened = %v", i, count, m.Opened)
			}
		}
	}
}

func BenchmarkSeal(b *testing.B) {
	for name, size := range map[string]int{"1500": 1472, "9000": 8972} {
		key, batch := NewKey([32]byte{}), make([]Message, 60000/size)
		for i := range batch {
			batch[i].Packet = make([]byte, size)
		}
		for how, step := range map[string]int{"standard": 1, "batch": len(batch)} {
			b.Run(name+"/"+how, func(b *testing.B) {
				b.SetBytes(int64(size * len(batch)))
				for b.Loop() {
					for i := 0; i < len(batch); i += step {
						key.Seal(batch[i : i+step])
					}
				}
			})
		}
	}
}
