package bulk

import (
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// A descriptorPool shares half of the process's descriptors among the files that wait for a
// flush. The transfers under one root may hold no more than remain free, so a root whose disk
// hangs leaves half of the pool to the others.
type descriptorPool struct {
	mu   sync.Mutex
	free int
	held map[string]int // by root
}

var descriptors = sync.OnceValue(func() *descriptorPool {
	limit := syscall.Rlimit{Cur: 1024}
	_ = syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) // the default stands
	// Each doubling of the kernel's descriptor table stalls every open for an RCU grace
	// period. Growing it once, in advance, saves the first batch six such stalls.
	go func() {
		if high, err := unix.FcntlInt(0, unix.F_DUPFD_CLOEXEC, int(min(limit.Cur-1, 3*batchFiles))); err == nil {
			_ = unix.Close(high)
		}
	}()
	return &descriptorPool{free: int(min(limit.Cur, 1<<20) / 2), held: map[string]int{}}
})

// take never waits.
func (p *descriptorPool) take(root string, count int) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.held[root]+count > p.free-count {
		return false
	}
	p.free, p.held[root] = p.free-count, p.held[root]+count
	return true
}

func (p *descriptorPool) give(root string, count int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.free, p.held[root] = p.free+count, p.held[root]-count; p.held[root] == 0 {
		delete(p.held, root)
	}
}
