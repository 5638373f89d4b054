//go:build !dpdk

package dpdk

import (
	"cmp"
	"context"

	"github.com/byteclock/byteclock/engine/port"
)

// Port is one queue of a DPDK device. This build has none.
type Port struct{ port.Port }

// Release returns "", as this build has no DPDK.
func Release() string { return "" }

// Open returns ErrNotBuilt for any valid Config.
func Open(_ context.Context, config Config) ([]*Port, error) {
	return nil, cmp.Or(config.validate(), ErrNotBuilt)
}

// OpenAll returns ErrNotBuilt for any valid Configs.
func OpenAll(_ context.Context, configs ...Config) ([][]*Port, error) {
	for _, config := range configs {
		if err := config.validate(); err != nil {
			return nil, err
		}
	}
	return nil, ErrNotBuilt
}
