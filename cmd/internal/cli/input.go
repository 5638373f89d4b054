package cli

import (
	"context"

	"github.com/byteclock/byteclock/internal/input"
)

// OpenInput opens a file or, for "-", standard input, decompressed if need be.
func OpenInput(ctx context.Context, path string) (*input.File, error) { return input.Open(ctx, path) }
