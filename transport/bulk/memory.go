package bulk

import (
	"context"
	"errors"
	"sync"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
)

// Memory is a server's budget, from which a transfer borrows what it needs
// beyond about 3 MiB. Several goroutines may call it at once.
type Memory interface {
	// Borrow reports whether that many bytes are free, and takes them. It does not wait.
	Borrow(bytes int64) bool
	Return(bytes int64)
}

var errNoMemory = errors.New("the server has no memory to spare for so many names")

// loanStep is both what a session may use without asking, and the unit of its loans.
const loanStep = 512 << 10

// An allowance is one session's account with the Memory, if there is one.
type allowance struct {
	lender         Memory
	mu             sync.Mutex
	used, borrowed int64
}

func (a *allowance) reserve(bytes int64) bool {
	if a.lender == nil {
		return true
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if short := a.used + bytes - a.borrowed - loanStep; short > 0 {
		loan := (short + loanStep - 1) / loanStep * loanStep
		if !a.lender.Borrow(loan) {
			return false
		}
		a.borrowed += loan
	}
	a.used += bytes
	return true
}

func (a *allowance) free(bytes int64) {
	if a.lender == nil {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.used -= bytes
	if spare := (a.borrowed - a.used) / loanStep * loanStep; spare > 0 {
		a.borrowed -= spare
		a.lender.Return(spare)
	}
}

func (a *allowance) close() { a.free(a.used) }

// buffer returns a buffer for a frame's data. The session owns one, and waits
// for that one if it cannot borrow another.
func (r *receiver) buffer() (_ *disk.Buffer, release func(), _ error) {
	const size = int64(len(disk.Buffer{}))
	giveBack := func() { r.ownBuffer <- struct{}{} }
	if len(r.ownBuffer) == 0 && r.memory.reserve(size) {
		giveBack = func() { r.memory.free(size) }
	} else {
		select {
		case <-r.ownBuffer:
		case <-r.ctx.Done():
			return nil, nil, context.Cause(r.ctx)
		}
	}
	buffer := disk.NewBuffer()
	return buffer, func() {
		buffer.Release()
		giveBack()
	}, nil
}
