package hostname

import (
	"context"
	"net/netip"
	"strings"
	"time"
)

// attemptDelay is the head start of each address over the next (RFC 8305, 5).
const attemptDelay = 250 * time.Millisecond

// Race tries the servers in order, starting each while the earlier ones still wait (Happy
// Eyeballs), and returns the result of the first success. It cancels the others and waits for
// them; a late success goes to discard. The error describes every attempt.
func Race[T any](ctx context.Context, servers []netip.AddrPort, try func(context.Context, netip.AddrPort) (T, error), discard func(T)) (winner T, err error) {
	type outcome struct {
		index int
		made  T
		err   error
	}
	racing, stop := context.WithCancel(ctx)
	defer stop()
	outcomes, errs := make(chan outcome), make(failures, len(servers))
	started, running, won := 0, 0, false
	for {
		var next <-chan time.Time
		if started < len(servers) && (started == 0 || racing.Err() == nil) {
			go func(index int) {
				made, err := try(racing, servers[index])
				outcomes <- outcome{index, made, err}
			}(started)
			started, running, next = started+1, running+1, time.After(attemptDelay)
		}
		if running == 0 {
			break
		}
		select {
		case <-next:
		case o := <-outcomes:
			switch running--; {
			case o.err != nil:
				errs[o.index] = o.err
			case won:
				discard(o.made)
			default:
				winner, won = o.made, true
				stop()
			}
		}
	}
	switch {
	case won:
		return winner, nil
	case ctx.Err() != nil:
		return winner, context.Cause(ctx)
	case len(errs) == 1:
		return winner, errs[0]
	}
	return winner, errs
}

// failures is one error for each address, on one line.
type failures []error

func (f failures) Unwrap() []error { return f }

func (f failures) Error() string {
	texts := make([]string, len(f))
	for i, err := range f {
		texts[i] = err.Error()
	}
	return strings.Join(texts, "; ")
}
