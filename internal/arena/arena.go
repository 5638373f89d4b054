// Package arena pools the large buffers that a transfer's data passes through.
//
// A fast transfer cycles through tens of megabytes of them. On ordinary pages it
// spends a sixth of its time on page faults and TLB misses, so the first buffers
// come from memory that the kernel is asked to back with huge pages. That memory
// is kept once it has been used. Any further buffers come from the heap, and go back to it.
package arena

import (
	"sync"
	"sync/atomic"
	"unsafe"
)

// HugePage is the most that a Pool leaves unused at the start of its memory.
const HugePage = 2 << 20

var (
	total  atomic.Int64 // bytes that all pools have of their own
	barred atomic.Bool
)

// Allow lets the pools use their own memory only if it all comes to at most that
// many bytes. It returns how much they may take, which Go's memory limit does not count.
func Allow(most int64) int64 {
	if barred.Store(total.Load() > most); barred.Load() {
		return 0
	}
	return total.Load()
}

// A Pool hands out buffers with any content. T must hold no pointers. Goroutines may share it.
type Pool[T any] struct {
	own []T

	mu   sync.Mutex
	free []*T // the last is the likeliest to be in the cache
	used int  // how many of own have ever been handed out

	spill sync.Pool
}

// NewPool takes over memory. A global array suits: it costs nothing until it is
// touched, and the collector does not count it.
func NewPool[T any](memory []byte) *Pool[T] {
	memory = memory[-uintptr(unsafe.Pointer(&memory[0]))%HugePage:]
	adviseHugePages(memory)
	total.Add(int64(len(memory)))
	var buffer *T
	count := uintptr(len(memory)) / unsafe.Sizeof(*buffer)
	return &Pool[T]{own: unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), count), free: make([]*T, 0, count)}
}

// Get returns a buffer.
func (p *Pool[T]) Get() *T {
	if buffer := p.getOwn(); buffer != nil {
		return buffer
	}
	if buffer, ok := p.spill.Get().(*T); ok {
		return buffer
	}
	return new(T)
}

func (p *Pool[T]) getOwn() (buffer *T) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if last := len(p.free) - 1; last >= 0 {
		buffer, p.free = p.free[last], p.free[:last]
	} else if p.used < len(p.own) && !barred.Load() {
		buffer = &p.own[p.used]
		p.used++
	}
	return buffer
}

// Put gives a buffer back.
func (p *Pool[T]) Put(buffer *T) {
	if offset := uintptr(unsafe.Pointer(buffer)) - uintptr(unsafe.Pointer(&p.own[0])); offset >= uintptr(len(p.own))*unsafe.Sizeof(*buffer) {
		p.spill.Put(buffer)
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.free = append(p.free, buffer)
}
