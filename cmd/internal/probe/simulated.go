package probe

import (
	"context"
	"errors"
	"time"

	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

// Simulated is a Path over the real transport in virtual time.
type Simulated struct{ *sim.Pair }

// Probe implements Path.
func (s Simulated) Probe(_ context.Context, probes []transport.Probe) error {
	if err := s.Client.SendProbes(probes); err != nil {
		return err
	}
	if !s.Run(time.Minute, func() bool { return !s.Client.Probing() }) {
		return errors.New("the probes were never settled")
	}
	return s.Client.Err()
}

// Sleep implements Path.
func (s Simulated) Sleep(_ context.Context, d time.Duration) error {
	s.Run(max(d, 0), nil)
	return nil
}

// MTU implements Path.
func (s Simulated) MTU() int { return s.Client.Stats().Local.MTU }

// MaxRate implements Path.
func (s Simulated) MaxRate() units.Rate { return s.Client.Stats().MaxRate }
