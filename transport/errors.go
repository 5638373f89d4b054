package transport

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/byteclock/byteclock/transport/internal/wire"
)

// Reasons for which a connection ends. Test for them with errors.Is.
var (
	ErrNoAnswer = errors.New("no answer")
	ErrWrongKey = errors.New("the server does not accept this key")
	ErrRefused  = errors.New("the server refused the connection")
	ErrTimeout  = errors.New("the peer stopped answering")
	ErrClosed   = errors.New("the connection is closed")
	ErrAborted  = errors.New("the peer ended the connection")
	errProtocol = errors.New("the peer broke the protocol")
)

func refusalError(why wire.Refusal) error {
	switch why {
	case wire.RefusedKey:
		return ErrWrongKey
	case wire.RefusedVersion:
		return fmt.Errorf("%w: it does not speak protocol version %d", ErrRefused, wire.Version)
	case wire.RefusedBusy:
		return fmt.Errorf("%w: it has too many sessions", ErrRefused)
	case wire.RefusedClosing:
		return fmt.Errorf("%w: it is shutting down", ErrRefused)
	}
	return ErrRefused
}

// closeError turns a peer's Close frame into an error that is safe to print.
func closeError(reason []byte) error {
	if len(reason) == 0 {
		return ErrClosed
	}
	printable := func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return unicode.ReplacementChar
	}
	return fmt.Errorf("%w: %s", ErrAborted, strings.Map(printable, string(reason)))
}
