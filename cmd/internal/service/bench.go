package service

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/internal/units"
)

// BenchParams asks for a memory-to-memory transfer.
type BenchParams struct {
	// Reverse has the server send.
	Reverse bool `json:"reverse,omitempty"`
	// The sender stops after Bytes if that is set, and otherwise after Duration.
	Duration time.Duration `json:"duration_ns,omitempty"`
	Bytes    units.Bytes   `json:"bytes,omitempty"`
}

// ServeBench is the Handler of the bench service.
func ServeBench(ctx context.Context, s *Session) error {
	var params BenchParams
	if err := s.Params(&params); err != nil {
		return err
	}
	switch {
	case params.Duration <= 0 && params.Bytes <= 0:
		return errors.New("bad request: a test needs a duration or a size")
	case s.MaxTest > 0 && params.Duration > s.MaxTest:
		return fmt.Errorf("it allows tests of at most %s", s.MaxTest)
	}
	if err := s.Accept(); err != nil {
		return err
	}
	s.Note("reverse", params.Reverse)
	return params.Run(ctx, s.Conn, params.Reverse)
}

// Run does one end's part, and returns when the receiver has every byte.
func (p BenchParams) Run(ctx context.Context, conn *engine.Conn, send bool) error {
	if !send {
		return conn.Discard()
	}
	if p.Bytes > 0 {
		conn.SendZeros(p.Bytes)
	} else {
		conn.SendZeros(-1)
		defer time.AfterFunc(p.Duration, func() { _ = conn.CloseWrite() }).Stop()
	}
	return conn.Flush(ctx)
}
