//go:build !dpdk

package dpdk

import (
	"context"

	"github.com/byteclock/byteclock/engine/port"
)

// Port is one queue of a DPDK device. This build has none.
type Port struct{ port.Port }

// Open returns ErrNotBuilt for any valid Config.
func Open(_ context.Context, config Config) ([]*Port, error) {
	if err := config.validate(); err != nil {
		return nil, err
	}
	return nil, ErrNotBuilt
}
