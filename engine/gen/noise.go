package gen

import (
	"encoding/binary"
	"math/rand/v2"
)

// noiseBits sets the places at which a random payload may start. They span
// 256 kB, which is beyond a packet compressor's window and still fits the cache.
const noiseBits = 17

// noiseStride is 2^32 over the golden ratio, so that successive numbers land far apart.
const noiseStride = 0x9E3779B1

var zeros [maxFrame]byte

// noise is the stock that random payloads are cut from. A packet's number picks
// the place, so a receiver can check the payload without keeping a copy.
type noise struct {
	bytes []byte
	// sums[i] is the sum of the first i 16-bit words, modulo 2^32.
	sums []uint32
}

func newNoise(seed uint64) *noise {
	const words = 1<<noiseBits + maxFrame/2
	n := &noise{bytes: make([]byte, 2*words), sums: make([]uint32, words+1)}
	random := rand.New(rand.NewPCG(seed, maxFlows))
	for i := range words {
		word := uint16(random.Uint32())
		binary.BigEndian.PutUint16(n.bytes[2*i:], word)
		n.sums[i+1] = n.sums[i] + uint32(word)
	}
	return n
}

// slice returns what follows the marker in a packet, and its sum for a checksum.
// No noise at all gives zeros.
func (n *noise) slice(number uint32, length int) (payload []byte, sum uint64) {
	if n == nil {
		return zeros[:length], 0
	}
	first := int(number * noiseStride >> (32 - noiseBits))
	payload, sum = n.bytes[2*first:][:length], uint64(n.sums[first+length/2]-n.sums[first])
	if length%2 == 1 {
		sum += uint64(payload[length-1]) << 8
	}
	return payload, sum
}
