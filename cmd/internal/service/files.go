package service

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/byteclock/byteclock/internal/fault"
	"github.com/byteclock/byteclock/transport/bulk"
)

// ServeFiles runs one cp or ls under the key's root, or lends the session to one that is striped.
func ServeFiles(ctx context.Context, s *Session) error {
	account := s.Account
	if account.Keyless() || account.Root == "" && !account.Anywhere {
		return errors.New("this key has no file access; the server needs --root, or a root for the key")
	}
	if s.request.Group != "" {
		return s.lend(ctx)
	}
	if stuckCalls.count(account.Root, 0) >= maxStuck {
		return errStuck
	}
	access := bulk.Access{
		Read: account.Read, Write: account.Write, Delete: account.Delete, Umask: account.Umask,
		Anywhere: account.Anywhere, Guard: account.Guard, Memory: s,
	}
	if !account.Anywhere {
		root, err := onDisk(ctx, s, func() (*os.Root, error) { return os.OpenRoot(account.Root) })
		if inner, ok := errors.AsType[*fs.PathError](err); ok {
			err = inner.Err // where the root lies is not the client's business
		}
		if err != nil {
			return fmt.Errorf("its root cannot be opened: %w", err)
		}
		defer root.Close()
		access.Root = root
	}
	if err := s.Accept(); err != nil {
		return err
	}
	others, err := s.gather()
	if err != nil {
		return err
	}
	summary, err := onDisk(ctx, s, func() (bulk.Summary, error) { return bulk.Serve(ctx, bulk.Striped(s.Conn, others...), access) })
	noteTransfer(s, summary)
	if err != nil {
		// The server is about to abort, which could overtake the last frame.
		_ = s.Conn.Close()
	}
	return err
}

func noteTransfer(s *Session, summary bulk.Summary) {
	if len(summary.Paths) > 0 {
		direction := "download"
		if summary.Upload {
			direction = "upload"
		}
		s.Note("direction", direction)
		s.Note("path", strings.Join(summary.Paths, " "))
	}
	s.Note("files", summary.Files)
	s.Note("files_skipped", summary.Skipped)
	s.Note("failed", summary.Failed)
	s.Note("file_bytes", summary.Bytes)
	s.Note("bytes_resumed", summary.BytesResumed)
	if summary.Deleted > 0 {
		s.Note("deleted", summary.Deleted)
	}
	if summary.Cause != "" {
		s.Note("cause", summary.Cause)
	}
}

// Nothing can interrupt a call on a disk that hangs. Such a call is left
// behind, so that it holds no session's place, and a root may have only a few.
const maxStuck = 4

var (
	// stuckAfter is how long a disk call may outlast its session before it counts as stuck,
	// and how long a transfer may stall before a full server evicts it. Tests shorten it.
	stuckAfter = 5 * time.Second
	stuckCalls = tally{byRoot: map[string]int{}}
	errStuck   = errors.New("the disk under this key's root is not answering; try again later")
)

type tally struct {
	mu     sync.Mutex
	byRoot map[string]int
}

func (t *tally) count(root string, change int) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.byRoot[root] += change
	return t.byRoot[root]
}

// onDisk returns the result of work, unless that outlasts the session by too long.
func onDisk[T any](ctx context.Context, s *Session, work func() (T, error)) (none T, _ error) {
	var result T
	done := make(chan error, 1)
	go func() {
		done <- fault.Run(func() (err error) {
			result, err = work()
			return err
		})
	}()
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
	case <-s.Conn.Done():
	}
	select {
	case err := <-done:
		return result, err
	case <-time.After(stuckAfter):
	}
	root := s.Account.Root
	stuckCalls.count(root, 1)
	go func() {
		<-done //nolint:errcheck // The session has failed already.
		stuckCalls.count(root, -1)
	}()
	return none, errStuck
}
