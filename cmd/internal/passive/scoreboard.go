package passive

import "slices"

// maxHoles bounds the scoreboard. Beyond it, a flow gives no samples until it recovers.
const maxHoles = 1024

// scoreboard counts the bytes that each ACK shows to have arrived, so that
// filling a hole is not taken for a burst.
type scoreboard struct {
	started bool
	// acked is the cumulative ACK, and front the highest byte known to have arrived.
	acked, front sequence
	// held is what arrived beyond acked, in order.
	held []block
}

// update returns the newly delivered bytes. exact is false if some were left out.
func (b *scoreboard) update(s *segment, memory *account) (delivered int, exact bool) {
	if !b.started {
		b.started, b.acked, b.front = true, s.ack, s.ack
	}
	if s.ack.after(b.acked) {
		delivered, b.acked = s.ack.minus(b.acked), s.ack
		passed := 0
		for ; passed < len(b.held) && s.ack.after(b.held[passed].start); passed++ {
			held := &b.held[passed]
			if held.end.after(s.ack) {
				delivered, held.start = delivered-s.ack.minus(held.start), s.ack
				break
			}
			delivered -= held.end.minus(held.start)
		}
		b.held = slices.Delete(b.held, 0, passed)
	}
	exact = true
	for _, sack := range s.sacks[:s.sackCount] {
		// A block below the cumulative ACK reports a duplicate (RFC 2883).
		if sack.start.after(b.acked) && sack.end.after(sack.start) && sack.end.after(b.acked) {
			added, fits := b.hold(sack, memory)
			delivered, exact = delivered+added, exact && fits
		}
	}
	if b.front = b.acked; len(b.held) > 0 {
		b.front = b.held[len(b.held)-1].end
	}
	return delivered, exact
}

func (b *scoreboard) grow(memory *account) bool {
	const blockSize = 8
	more := max(len(b.held), 8)
	if len(b.held) >= maxHoles || !memory.take(more*blockSize) {
		return false
	}
	b.held = append(make([]block, 0, len(b.held)+more), b.held...)
	return true
}

func (b *scoreboard) hold(sack block, memory *account) (added int, fits bool) {
	first, _ := slices.BinarySearchFunc(b.held, sack.start, func(held block, start sequence) int { return held.end.minus(start) })
	last := first
	for ; last < len(b.held) && !b.held[last].start.after(sack.end); last++ {
		held := b.held[last]
		added -= held.end.minus(held.start)
		if sack.start.after(held.start) {
			sack.start = held.start
		}
		if held.end.after(sack.end) {
			sack.end = held.end
		}
	}
	if first == last && len(b.held) == cap(b.held) && !b.grow(memory) {
		return 0, false
	}
	b.held = slices.Replace(b.held, first, last, sack)
	return added + sack.end.minus(sack.start), true
}
