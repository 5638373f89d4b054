package probe

import (
	"context"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

// Modelled is a Path over the link model in virtual time, with no transport in between.
type Modelled struct {
	*link.Path
	// Drift is how much faster the receiver's clock runs, such as 100e-6.
	Drift float64

	mtu        int
	senderRate units.Rate
	returnTrip time.Duration
	now        units.Time
	lineFree   float64
}

// NewModelled returns a path whose sender can send no faster than senderRate.
// Answers take as long to come back as the hops' delays add up to.
func NewModelled(config link.Config, mtu int, senderRate units.Rate) (*Modelled, error) {
	path, err := link.NewPath(config)
	m := &Modelled{Path: path, mtu: mtu, senderRate: senderRate}
	for _, hop := range config.Hops {
		m.returnTrip += hop.Delay
	}
	return m, err
}

// Probe implements Path.
func (m *Modelled) Probe(ctx context.Context, probes []transport.Probe) error {
	const clockOffset = 1234 * time.Second
	start := m.now
	for i := range probes {
		p := &probes[i]
		leaves := max(float64(start.Add(p.Offset)), m.lineFree)
		p.Sent, m.lineFree = units.Time(leaves), leaves+m.senderRate.Nanos(p.Size)
		outcome := m.Traverse(p.Sent, link.Frame{Size: p.Size, TTL: p.TTL})
		p.Stamped = outcome.Fate == link.Delivered
		p.Lost, p.Arrived = !p.Stamped, outcome.At.Add(clockOffset+time.Duration(float64(outcome.At)*m.Drift))
		m.now = max(m.now, p.Sent.Add(2*m.returnTrip), outcome.At.Add(m.returnTrip))
	}
	return ctx.Err()
}

// Now implements Path.
func (m *Modelled) Now() units.Time { return m.now }

// Sleep implements Path.
func (m *Modelled) Sleep(ctx context.Context, d time.Duration) error {
	m.now = m.now.Add(max(d, 0))
	return ctx.Err()
}

// MTU implements Path.
func (m *Modelled) MTU() int { return m.mtu }

// MaxRate implements Path.
func (m *Modelled) MaxRate() units.Rate { return 0 }
