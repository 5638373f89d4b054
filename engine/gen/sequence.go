package gen

// window is how many packet numbers back a sequence can tell late from duplicate.
const window = 1 << 16

// sequence follows the packet numbers of one flow.
type sequence struct {
	// The numbers from lowest to next-1 are those that should have come.
	next             int64
	packets          uint64
	lowest           int64
	late, duplicates uint64
	// stride, if it is over one, is how many combinations the flow's ranges make.
	// Order then matters only within each, as a device need keep no other.
	stride int64
	// holes has a bit for each of the last window of numbers, set if it is missing.
	// All are clear once next has reached holesUntil, so a flow that arrives in
	// order never touches them.
	holesUntil int64
	holes      *[window / 64]uint64
}

// ahead returns how far a marker's number, which wraps, is past the one expected.
func (q *sequence) ahead(number uint32) int64 { return int64(int32(number - uint32(q.next))) }

// inOrder counts the packet that was expected.
func (q *sequence) inOrder() {
	if q.next < q.holesUntil {
		q.fill(q.next)
	}
	q.next++
	q.packets++
}

// outOfOrder counts any other packet, and reports whether it is new.
func (q *sequence) outOfOrder(number int64) bool {
	switch {
	case number > q.next:
		q.miss(max(q.next, number-window), number)
		q.next = number
		q.inOrder()
		return true
	case number < q.lowest:
		q.miss(max(number+1, q.next-window), q.lowest)
		q.lowest = number
	case number < q.next-window && q.missing() > 0:
		// Too old to look up, so it is taken for one of those missing.
	case number < q.next-window || q.has(number):
		q.duplicates++
		return false
	default:
		q.fill(number)
	}
	if q.packets++; q.overtaken(number) {
		q.late++
	}
	return true
}

// miss marks the numbers from first to end-1 as missing.
func (q *sequence) miss(first, end int64) {
	if q.holes == nil {
		q.holes = new([window / 64]uint64)
	}
	q.holesUntil = max(q.holesUntil, end+window)
	for first < end {
		bit := int64(uint64(first) % 64)
		span := min(64-bit, end-first)
		q.holes[uint64(first)%window/64] |= (1<<span - 1) << bit
		first += span
	}
}

func (q *sequence) fill(number int64) {
	q.holes[uint64(number)%window/64] &^= 1 << (uint64(number) % 64)
}

func (q *sequence) has(number int64) bool {
	return q.holes == nil || q.holes[uint64(number)%window/64]&(1<<(uint64(number)%64)) == 0
}

// overtaken reports whether a later packet of the same combination has come.
func (q *sequence) overtaken(number int64) bool {
	if q.stride <= 1 {
		return true
	}
	for later := number + q.stride; later < q.next; later += q.stride {
		if later < q.next-window || q.has(later) {
			return true
		}
	}
	return false
}

func (q *sequence) missing() uint64 { return uint64(q.next-q.lowest) - q.packets }
