package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/byteclock/byteclock/internal/tomlfile"
)

// Exit statuses.
const (
	statusDone        = 0
	statusFailed      = 1
	StatusUsage       = 2
	statusInterrupted = 130
)

// Causes with which a signal cancels a command's context.
var (
	ErrInterrupted = errors.New("interrupted")
	ErrTerminated  = errors.New("terminated")
)

// Main runs the process's command line, and exits.
func Main(commands []Builder) {
	os.Exit(Execute(signalContext(), commands, os.Args[1:], os.Stdout, os.Stderr))
}

// signalContext ends at the first SIGINT or SIGTERM. A second one ends the process.
func signalContext() context.Context {
	ctx, cancel := context.WithCancelCause(context.Background())
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	go func() {
		if <-signals == syscall.SIGTERM {
			cancel(ErrTerminated)
		} else {
			cancel(ErrInterrupted)
		}
		first := time.Now()
		for range signals {
			// timeout(1) and sudo pass on a signal that the process group got too.
			if time.Since(first) > 100*time.Millisecond {
				os.Exit(statusInterrupted)
			}
		}
	}()
	return ctx
}

// Execute runs one command line and returns its exit status.
func Execute(ctx context.Context, commands []Builder, args []string, stdout, stderr io.Writer) int {
	out := &Output{Stdout: stdout, Stderr: stderr}
	root := newRoot(commands, out)
	root.SetArgs(append([]string{}, args...))
	cmd, err := root.ExecuteContextC(ctx)
	status := statusDone
	switch cause := context.Cause(ctx); {
	case cause != nil && (!out.Drains || !errors.Is(cause, ErrTerminated)):
		status, err = statusInterrupted, interruption(cause, err)
	case err == nil:
	case !out.started:
		status = StatusUsage
		out.guessFormat(args)
		if !errors.As(err, new(*tomlfile.Error)) {
			out.Hint = fmt.Sprintf("Run '%s --help' for usage and examples.", cmd.CommandPath())
		}
	case errors.As(err, new(usageError)), errors.As(err, new(*tomlfile.Error)):
		status = StatusUsage
	default:
		status = statusFailed
	}
	return out.finish(status, err)
}

// interruption keeps whatever a command had to add about being stopped.
func interruption(cause, err error) error {
	switch {
	case errors.Is(err, cause):
		return err
	case err == nil, errors.Is(err, context.Canceled):
		return cause
	}
	return fmt.Errorf("%w: %w", cause, err)
}

// usageError is a mistake in the command line or the configuration.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

// Usage marks err as a mistake of the user's, which exits with status 2.
func Usage(err error) error { return usageError{err} }

// Usagef returns an error that exits with status 2. It takes %w.
func Usagef(format string, args ...any) error { return Usage(fmt.Errorf(format, args...)) }
