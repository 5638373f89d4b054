package passive

import "github.com/byteclock/byteclock/internal/units"

const (
	sendSize = 16
	// maxSends covers 1 Gb/s over 400 ms with no offloads.
	maxSends = 1 << 15
)

// send is one packet of new data, as it passed the capture point.
type send struct {
	at units.Time
	block
}

// sendLog is a ring of the data in flight, in sequence order.
type sendLog struct {
	ring        []send
	first, size int
}

func (l *sendLog) at(i int) *send { return &l.ring[(l.first+i)&(len(l.ring)-1)] }

// add notes a packet, unless there is no room: its ACK then goes untimed.
func (l *sendLog) add(s send, memory *account) {
	if l.size == len(l.ring) {
		length := max(2*l.size, 4)
		if length > maxSends || !memory.take((length-l.size)*sendSize) {
			return
		}
		grown := make([]send, length)
		for i := range l.size {
			grown[i] = *l.at(i)
		}
		l.ring, l.first = grown, 0
	}
	*l.at(l.size) = s
	l.size++
}

// passed returns when the byte before end passed, and forgets all before it.
func (l *sendLog) passed(end sequence) (at units.Time, ok bool) {
	for l.size > 0 && end.after(l.at(0).end) {
		l.first, l.size = l.first+1, l.size-1
	}
	if l.size == 0 || !end.after(l.at(0).start) {
		return 0, false
	}
	return l.at(0).at, true
}

// resent forgets what lies before the end of a retransmission, since an ACK
// could be for either copy (Karn's rule).
func (l *sendLog) resent(end sequence) {
	if _, ok := l.passed(end); ok {
		l.at(0).start = end
	}
}
