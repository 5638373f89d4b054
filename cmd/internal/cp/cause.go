package cp

import (
	"context"
	"errors"
	"net"
	"slices"
	"strings"
	"syscall"

	"github.com/byteclock/byteclock/cmd/internal/service"
	"github.com/byteclock/byteclock/transport"
)

// Kinds of failure that decide whether to try again. Package bulk gives the last two.
const (
	causeUnreachable = "unreachable"
	causeBusy        = "busy"
	causeLost        = "connection_lost"
	causeCleared     = "cleared"
)

// mayPass reports whether another attempt could fare better.
func mayPass(cause string) bool {
	return cause == causeUnreachable || cause == causeBusy || cause == causeLost
}

// connectCause names the kind of a failure to open a session.
func connectCause(ctx context.Context, err error) string {
	is := func(targets ...error) bool {
		return slices.ContainsFunc(targets, func(target error) bool { return errors.Is(err, target) })
	}
	// A server's refusal has no code, so it is recognised by its text.
	says := func(words ...string) bool {
		return slices.ContainsFunc(words, func(word string) bool { return strings.Contains(err.Error(), word) })
	}
	switch {
	case ctx.Err() != nil:
		return "interrupted"
	case is(transport.ErrWrongKey):
		return "wrong_key"
	case is(transport.ErrNoAnswer, syscall.ENETUNREACH, syscall.EHOSTUNREACH, syscall.ENETDOWN), errors.As(err, new(*net.DNSError)):
		return causeUnreachable
	case is(transport.ErrTimeout, transport.ErrAborted, transport.ErrClosed):
		return causeLost
	case !is(transport.ErrRefused, service.ErrRefused):
		return "other"
	case says("sessions", "shutting down", "try again"):
		return causeBusy
	case says("version"):
		return "version"
	}
	return "denied"
}
