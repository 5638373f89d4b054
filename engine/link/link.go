package link

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// Link is a Path that holds the caller's handle for each packet until it
// arrives. It allocates only while the number in flight reaches a new high.
type Link[T any] struct {
	*Path
	ring        []Arrival[T] // in order of arrival; the length is a power of two
	head, count int
}

// Arrival is a packet at the far end.
type Arrival[T any] struct {
	Handle T
	// At and Queued are as in Outcome.
	At     units.Time
	Queued time.Duration
	// Again means that a duplicate with the same handle is yet to come.
	Again bool
}

// New returns an empty link.
func New[T any](config Config) (*Link[T], error) {
	path, err := NewPath(config)
	if err != nil {
		return nil, err
	}
	return &Link[T]{Path: path, ring: make([]Arrival[T], 256)}, nil
}

// Send is Traverse for a packet that Receive is to return. Unless the fate is
// Delivered, the link does not keep the handle.
func (l *Link[T]) Send(at units.Time, frame Frame, handle T) Fate {
	outcome := l.Traverse(at, frame)
	if outcome.Fate != Delivered {
		return outcome.Fate
	}
	arrival := Arrival[T]{Handle: handle, At: outcome.At, Queued: outcome.Queued}
	if l.random.chance(l.config.Duplicate) {
		arrival.Again = true
		l.insert(arrival)
		arrival.Again = false
		arrival.At += units.Time(l.random.uniform() * float64(l.config.ReorderBy))
	}
	l.insert(arrival)
	return Delivered
}

func (l *Link[T]) slot(i int) *Arrival[T] { return &l.ring[(l.head+i)&(len(l.ring)-1)] }

func (l *Link[T]) insert(arrival Arrival[T]) {
	if l.count == len(l.ring) {
		grown := make([]Arrival[T], 2*l.count)
		copy(grown[copy(grown, l.ring[l.head:]):], l.ring[:l.head])
		l.ring, l.head = grown, 0
	}
	i := l.count
	for ; i > 0 && l.slot(i-1).At > arrival.At; i-- {
		*l.slot(i) = *l.slot(i - 1)
	}
	*l.slot(i) = arrival
	l.count++
}

// Next returns when the next packet arrives, or units.Never.
func (l *Link[T]) Next() units.Time {
	if l.count == 0 {
		return units.Never
	}
	return l.ring[l.head].At
}

// Receive returns the next packet, if it has arrived by now.
func (l *Link[T]) Receive(now units.Time) (arrival Arrival[T], ok bool) {
	if l.count == 0 || l.ring[l.head].At > now {
		return arrival, false
	}
	arrival, l.ring[l.head] = l.ring[l.head], arrival
	l.head = (l.head + 1) & (len(l.ring) - 1)
	l.count--
	return arrival, true
}

// Len returns the number of packets in flight.
func (l *Link[T]) Len() int { return l.count }
