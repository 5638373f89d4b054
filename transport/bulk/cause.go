package bulk

import (
	"cmp"
	"errors"
	"io/fs"
	"slices"
	"strings"
	"syscall"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// Kinds of failure. Scripts depend on these names.
const (
	causeCleared     = "cleared"
	causeVanished    = "vanished"
	causeChanged     = "changed"
	causeNotFound    = "not_found"
	causeConflict    = "conflict"
	causeDenied      = "denied"
	causeOther       = "other"
	causeDisk        = "disk_error"
	causeFull        = "disk_full"
	causeVersion     = "version"
	causeProtocol    = "protocol"
	causeLost        = "connection_lost"
	causeInterrupted = "interrupted"
)

// causes are in rising order of severity. A transfer reports its most severe, so a script that
// ignores "vanished" never ignores a worse failure with it.
var causes = []string{
	causeCleared, causeVanished, causeChanged, causeNotFound, causeConflict, causeDenied, causeOther,
	causeDisk, causeFull, causeVersion, causeProtocol, causeLost,
}

func graver(a, b string) string {
	if slices.Index(causes, b) > slices.Index(causes, a) {
		return b
	}
	return a
}

func knownCause(name string) string {
	if slices.Contains(causes, name) {
		return name
	}
	return causeOther
}

// A caused error carries its kind of failure.
type caused struct {
	cause string
	error
}

func (c caused) Unwrap() error { return c.error }

func because(cause, text string) error { return caused{cause, errors.New(text)} }

func causeOf(err error) string {
	if c, ok := errors.AsType[caused](err); ok {
		return c.cause
	}
	switch {
	case errors.Is(err, wire.ErrVersion):
		return causeVersion
	case errors.Is(err, wire.ErrProtocol):
		return causeProtocol
	case disk.Full(err):
		return causeFull
	case errors.Is(err, fs.ErrNotExist):
		return causeNotFound
	case errors.Is(err, fs.ErrPermission), errors.Is(err, syscall.EROFS):
		return causeDenied
	case errors.Is(err, disk.ErrDisplaced), errors.Is(err, syscall.ENOTDIR), errors.Is(err, syscall.EISDIR):
		return causeConflict
	case errors.Is(err, syscall.EIO), errors.Is(err, syscall.ESTALE), errors.Is(err, syscall.ENOTCONN):
		return causeDisk
	}
	return causeOther
}

// peerCause is the kind of the peer's failure. Version 1 sends no kind, so it is guessed from
// the message.
func (s *session) peerCause(words string) string {
	switch {
	case s.modern.Load():
	case strings.Contains(words, ": the disk is full ("):
		return causeFull
	case strings.Contains(words, "permission denied"):
		return causeDenied
	case strings.HasSuffix(words, syscall.ENOENT.Error()):
		return causeNotFound
	case words == "interrupted":
		return causeLost
	}
	return cmp.Or(s.theirCause, causeOther)
}

// vanished reclassifies "not found" for a file that the walk had already seen.
func vanished(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return caused{causeVanished, syscall.ENOENT}
	}
	return err
}
