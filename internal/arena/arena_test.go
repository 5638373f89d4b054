package arena

import (
	"testing"
	"unsafe"
)

type buffer [HugePage / 4]byte

func TestPoolLeavesItsMemoryAloneUnlessAllowed(t *testing.T) {
	pool := NewPool[buffer](make([]byte, 2*HugePage))
	if taken := Allow(HugePage - 1); taken != 0 || pool.Get() == &pool.own[0] {
		t.Errorf("with too little allowed, it takes %d bytes and has used %d buffers", taken, pool.used)
	}
	if taken := Allow(1 << 40); taken < HugePage || pool.Get() != &pool.own[0] {
		t.Errorf("with plenty allowed, it takes %d bytes and has used %d buffers", taken, pool.used)
	}
}

func TestPoolPrefersItsOwnMemoryAndKeepsNoOther(t *testing.T) {
	pool := NewPool[buffer](make([]byte, 2*HugePage)[1:])
	if start := uintptr(unsafe.Pointer(&pool.own[0])); start%HugePage != 0 || len(pool.own) < 4 {
		t.Fatalf("%d buffers from %#x", len(pool.own), start)
	}
	var held []*buffer
	for i := range len(pool.own) + 3 {
		b := pool.Get()
		b[0], b[len(b)-1] = byte(i), byte(i)
		held = append(held, b)
	}
	for i, b := range held {
		if b[0] != byte(i) || b[len(b)-1] != byte(i) {
			t.Fatalf("buffer %d overlaps another", i)
		}
		pool.Put(b)
	}
	for i := len(pool.own) - 1; i >= 0; i-- {
		if pool.Get() != &pool.own[i] {
			t.Fatalf("buffer %d did not come back in its turn", i)
		}
	}
}
