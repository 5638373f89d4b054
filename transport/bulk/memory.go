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

// heldPieces is how many pieces may wait for the receiver's disk, beyond two for each lane.
const heldPieces = 32

// room reserves memory for one more piece. A session always has room for one; if it cannot
// borrow more, it waits for that one to be released.
func (r *receiver) room() (giveBack func(), _ error) {
	const size = int64(len(disk.Buffer{}))
	for {
		select {
		case <-r.ownRoom:
			return func() { r.ownRoom <- struct{}{}; signal(r.roomMade) }, nil
		default:
		}
		if r.borrowed.Load() < int64(heldPieces+2*r.lanes) && r.memory.reserve(size) {
			r.borrowed.Add(1)
			return func() { r.memory.free(size); r.borrowed.Add(-1); signal(r.roomMade) }, nil
		}
		select {
		case <-r.roomMade:
		case <-r.ctx.Done():
			return nil, context.Cause(r.ctx)
		}
	}
}
