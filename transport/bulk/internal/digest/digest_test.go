package digest

import (
	"bytes"
	"crypto/sha256"
	"math/rand/v2"
	"testing"
)

func sumOf(data []byte) (sum Sum) {
	sum.Add(0, data)
	return sum
}

func TestPiecesAndHolesDoNotMatter(t *testing.T) {
	data := make([]byte, 9*Page+17)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	clear(data[2*Page : 5*Page])
	var pieces Sum
	pieces.Add(0, data[:2*Page])
	pieces.Add(5*Page, data[5*Page:])
	if pieces != sumOf(data) {
		t.Error("the sum depends on how the file was cut up")
	}
	seen := map[Sum]bool{pieces: true, {}: true}
	for at := 0; at < len(data); at += 97 {
		data[at] ^= 1
		if seen[sumOf(data)] {
			t.Fatalf("a flipped bit at %d went unnoticed", at)
		}
		seen[sumOf(data)] = true
	}
}

func TestOrderMatters(t *testing.T) {
	a, b := bytes.Repeat([]byte("a"), Page), bytes.Repeat([]byte("b"), Page)
	if sumOf(append(a, b...)) == sumOf(append(b, a...)) {
		t.Error("swapped pages went unnoticed")
	}
}

func BenchmarkHashes(b *testing.B) {
	data := bytes.Repeat([]byte("byteclock"), 1<<17)
	for name, hash := range map[string]func(){"digest": func() { sumOf(data) }, "sha256": func() { sha256.Sum256(data) }} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(data)))
			for b.Loop() {
				hash()
			}
		})
	}
}
