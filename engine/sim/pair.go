package sim

import (
	"cmp"
	"errors"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
	"github.com/byteclock/byteclock/transport/congestion"
)

// Pair is one connection across a path, for code that drives the transport
// itself, such as a probe. Its clock starts at zero.
type Pair struct {
	Client, Server *transport.Conn
	// Forward is the path from Client to Server, and knows the truth about it.
	Forward, Reverse *link.Path

	network        network
	client, server *host
}

// Connect returns a pair whose handshake and MTU search are over. In config,
// Controller defaults to rapid, and the keys and randomness are replaced.
func Connect(forward, reverse link.Config, config transport.Config) (*Pair, error) {
	if config.Controller == nil {
		config.Controller = func() congestion.Controller {
			controller, _ := congestion.New(congestion.Default, congestion.Options{Seed: forward.Seed}) // the default is valid
			return controller
		}
	}
	p := new(Pair)
	var err error
	if p.client, p.server, err = p.network.newHosts(config, forward.Seed, forward, reverse); err != nil {
		return nil, err
	}
	p.Forward, p.Reverse = p.server.inbox.Path, p.client.inbox.Path
	if p.Client, err = p.client.Connect(0, serverAddress, transport.Key{}); err != nil {
		return nil, err
	}
	connected := p.Run(time.Minute, func() bool {
		if p.Server == nil {
			p.Server = p.server.Accept()
		}
		return p.Client.Err() != nil || p.Server != nil && !p.Client.Stats().SearchingMTU && !p.Server.Stats().SearchingMTU
	})
	if !connected {
		return nil, errors.New("no handshake within a minute")
	}
	return p, p.Client.Err()
}

// Impair gives the hosts their faults, with times counted from now. Call it at most once.
func (p *Pair) Impair(client, server Host, seed uint64) error {
	if err := cmp.Or(firstBroken("client.", client.rules()), firstBroken("server.", server.rules())); err != nil {
		return err
	}
	p.client.impair(client, p.Now(), seed)
	p.server.impair(server, p.Now(), ^seed)
	return nil
}

// Now returns the true virtual time.
func (p *Pair) Now() units.Time { return p.network.now }

// Run advances the clock by d, or until done reports true, and returns whether
// it did. Done may be nil. It is called between events, and may use the connections.
func (p *Pair) Run(d time.Duration, done func() bool) bool {
	n := &p.network
	for end := n.now.Add(d); ; {
		if done != nil && done() {
			return true
		}
		n.wake(p.client.id, max(p.client.deadline(), n.now))
		n.wake(p.server.id, max(p.server.deadline(), n.now))
		if !n.step(end) {
			return false
		}
	}
}
