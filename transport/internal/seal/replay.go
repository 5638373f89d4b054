package seal

// replayWords makes the window about 65,000 packets: 20 ms of reordering at
// 40 Gb/s and MTU 1500.
const replayWords = 1024

// Replay remembers recent packet numbers in a ring of bits (RFC 6479).
type Replay struct {
	words   [replayWords]uint64
	topWord uint64
}

// Fresh reports whether number is neither recorded nor too old to tell.
func (r *Replay) Fresh(number uint64) bool {
	word := number / 64
	if word > r.topWord {
		return true
	}
	return r.topWord-word < replayWords && r.words[word%replayWords]&(1<<(number%64)) == 0
}

// Record notes a fresh, authenticated number.
func (r *Replay) Record(number uint64) {
	word := number / 64
	if word > r.topWord {
		for i := range min(word-r.topWord, replayWords) {
			r.words[(word-i)%replayWords] = 0
		}
		r.topWord = word
	}
	r.words[word%replayWords] |= 1 << (number % 64)
}
