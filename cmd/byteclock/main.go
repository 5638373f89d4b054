// Byteclock generates precisely paced traffic, measures network paths and
// moves files at the rate that a path has free. Run "byteclock help".
package main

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
	statusUsage       = 2
	statusInterrupted = 130
)

// Causes with which a signal cancels a command's context.
var (
	errInterrupted = errors.New("interrupted")
	errTerminated  = errors.New("terminated")
)

func main() {
	os.Exit(execute(signalContext(), os.Args[1:], os.Stdout, os.Stderr))
}

// signalContext ends at the first SIGINT or SIGTERM. A second one ends the process.
func signalContext() context.Context {
	ctx, cancel := context.WithCancelCause(context.Background())
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	go func() {
		if <-signals == syscall.SIGTERM {
			cancel(errTerminated)
		} else {
			cancel(errInterrupted)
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

// execute runs one command line and returns its exit status.
func execute(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	out := &output{stdout: stdout, stderr: stderr}
	root := newRoot(out)
	root.SetArgs(append([]string{}, args...))
	cmd, err := root.ExecuteContextC(ctx)
	status := statusDone
	switch cause := context.Cause(ctx); {
	case cause != nil && (!out.drains || !errors.Is(cause, errTerminated)):
		status, err = statusInterrupted, interruption(cause, err)
	case err == nil:
	case !out.started:
		status = statusUsage
		out.guessFormat(args)
		if !errors.As(err, new(*tomlfile.Error)) {
			out.hint = fmt.Sprintf("Run '%s --help' for usage and examples.", cmd.CommandPath())
		}
	case errors.As(err, new(usageError)), errors.As(err, new(*tomlfile.Error)):
		status = statusUsage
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

// usagef returns an error that exits with status 2. It takes %w.
func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }
