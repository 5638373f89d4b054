// Package ring gives Go its end of a single-producer, single-consumer ring
// whose other end may be C. Each end works on a private cursor and shows it to
// the other once per batch, so a slot costs no atomic operation.
package ring

import "sync/atomic"

// Cursors is the shared part of a ring: struct bc_cursors in C.
type Cursors struct {
	head atomic.Uint32
	_    [31]uint32
	tail atomic.Uint32
	_    [31]uint32
}

// Producer fills slots, and may read the consumer's answer in each before it
// reuses it. The number of slots is a power of two.
type Producer[T any] struct {
	ends           *Cursors
	slots          []T
	next, reusable uint32
}

// NewProducer returns the producing end of an empty ring.
func NewProducer[T any](ends *Cursors, slots []T) Producer[T] {
	start := ends.head.Load()
	return Producer[T]{ends, slots, start, start}
}

// Used counts the slots that are pushed and not yet retired.
func (p *Producer[T]) Used() int { return int(p.next - p.reusable) }

// Push returns the next slot to fill. The caller keeps Used below the ring's size.
func (p *Producer[T]) Push() *T {
	slot := &p.slots[int(p.next)&(len(p.slots)-1)]
	p.next++
	return slot
}

// Publish shows the pushed slots to the consumer.
func (p *Producer[T]) Publish() { p.ends.head.Store(p.next) }

// Consumed counts the used slots that the consumer has finished with.
func (p *Producer[T]) Consumed() int { return int(p.ends.tail.Load() - p.reusable) }

// At returns a used slot; the oldest is 0.
func (p *Producer[T]) At(i int) *T { return &p.slots[(int(p.reusable)+i)&(len(p.slots)-1)] }

// Position returns the cursor value of the used slot i.
func (p *Producer[T]) Position(i int) uint32 { return p.reusable + uint32(i) }

// Retire frees the n oldest consumed slots for reuse.
func (p *Producer[T]) Retire(n int) { p.reusable += uint32(n) }

// Consumer reads slots, which stay valid until it releases them.
type Consumer[T any] struct {
	ends           *Cursors
	slots          []T
	next, released uint32
}

// NewConsumer returns the consuming end of a ring.
func NewConsumer[T any](ends *Cursors, slots []T) Consumer[T] {
	start := ends.tail.Load()
	return Consumer[T]{ends, slots, start, start}
}

// Ready counts the slots that wait to be popped.
func (c *Consumer[T]) Ready() int { return int(c.ends.head.Load() - c.next) }

// Peek returns the next ready slot.
func (c *Consumer[T]) Peek() *T { return &c.slots[int(c.next)&(len(c.slots)-1)] }

// Pop moves past that slot.
func (c *Consumer[T]) Pop() { c.next++ }

// At returns a ready slot; the next is 0.
func (c *Consumer[T]) At(i int) *T { return &c.slots[(int(c.next)+i)&(len(c.slots)-1)] }

// Skip moves past n slots.
func (c *Consumer[T]) Skip(n int) { c.next += uint32(n) }

// Take pops up to n ready slots, as many as lie in a row, and returns them.
func (c *Consumer[T]) Take(n int) []T {
	rest := c.slots[int(c.next)&(len(c.slots)-1):]
	n = min(n, len(rest))
	c.Skip(n)
	return rest[:n]
}

// Position returns the cursor value of the next slot.
func (c *Consumer[T]) Position() uint32 { return c.next }

// Held counts the slots that are popped and not yet released.
func (c *Consumer[T]) Held() int { return int(c.next - c.released) }

// Release gives the popped slots back to the producer.
func (c *Consumer[T]) Release() {
	if c.released != c.next {
		c.released = c.next
		c.ends.tail.Store(c.next)
	}
}
