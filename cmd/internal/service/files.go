package service

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/byteclock/byteclock/transport/bulk"
)

// ServeFiles runs one cp under the key's root.
func ServeFiles(ctx context.Context, s *Session) error {
	if s.Account.Keyless() || s.Account.Root == "" {
		return errors.New("this key has no file access; the server needs --root, or a root for the key")
	}
	root, err := os.OpenRoot(s.Account.Root)
	if inner, ok := errors.AsType[*fs.PathError](err); ok {
		err = inner.Err // where the root lies is not the client's business
	}
	if err != nil {
		return fmt.Errorf("its root cannot be opened: %w", err)
	}
	defer root.Close()
	if err := s.Accept(); err != nil {
		return err
	}
	summary, err := bulk.Serve(ctx, s.Conn, bulk.Access{Root: root, Read: s.Account.Read, Write: s.Account.Write})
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
	if err != nil {
		// The server is about to abort, which could overtake the last frame.
		_ = s.Conn.Close()
	}
	return err
}
