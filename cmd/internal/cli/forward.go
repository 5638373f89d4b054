package cli

import (
	"context"
	"net"
	"time"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/engine/rawsock"
	"github.com/byteclock/byteclock/internal/realtime"
)

// WakePromptly readies the calling goroutine to forward frames between sleeps.
func (a *App) WakePromptly() {
	if err := realtime.Prioritize(); err != nil {
		a.Notef("warning: %v; frames will be late when the processors are busy", err)
		realtime.Sharpen()
	}
}

// StopAfter ends the context after d, unless d is zero.
func StopAfter(ctx context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	if d == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, d)
}

// OpenInterfaces takes a mistyped name for bad usage.
func OpenInterfaces(first, second string) (a, b port.Port, err error) {
	for _, name := range []string{first, second} {
		if _, err := net.InterfaceByName(name); err != nil {
			return nil, nil, Usagef("no interface named %q; `ip link` lists them", name)
		}
	}
	return rawsock.OpenPair(first, second)
}
