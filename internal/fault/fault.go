// Package fault turns a panic into an error, so that a bug met by one session
// ends that session and not the process. It touches nothing else.
package fault

import (
	"fmt"
	"runtime/debug"
)

// Panic is a panic that was caught.
type Panic struct {
	Value any
	// Stack is for the log of the process that panicked, never for a peer.
	Stack string
}

func (p *Panic) Error() string { return fmt.Sprintf("internal error: %v", p.Value) }

// New wraps what recover returned. Call it in the deferred function, where the stack still shows the cause.
func New(value any) *Panic { return &Panic{Value: value, Stack: string(debug.Stack())} }

// Catch, when deferred, stores a panic in *err.
func Catch(err *error) {
	if value := recover(); value != nil {
		*err = New(value)
	}
}

// Run returns the error of f, or its panic.
func Run(f func() error) (err error) {
	defer Catch(&err)
	return f()
}
